"""A stand-in for a STAC API and its file storage, on the loopback interface. `stac_stand_in.py` starts and fills it.

It is a program of its own, because GDAL and Qt may hold Python's lock while they wait for an answer. Each line on its
standard input updates `SETTINGS`, and is answered with the requests that have arrived since the line before.
"""

from __future__ import annotations

import datetime
import json
import re
import sys
import threading
import time
from contextlib import suppress
from http.server import BaseHTTPRequestHandler
from pathlib import Path
from socketserver import ThreadingTCPServer
from typing import Any
from urllib.parse import parse_qsl, urlencode, urlsplit

TOKEN_MARK = "not-to-be-shown"  # Part of every token

SETTINGS: dict[str, Any] = {
    "folder": "",  # Of the assets
    "items": [],
    "needs_tokens": False,
    "page_size": 100,  # The most items on a page
    "allows_post": True,
    "delay_seconds": 0.0,  # Before each answer
    "token_seconds": 2700,
    "assets_per_token": 10**6,  # A token also runs out after so many assets, as it does in a slow download.
    "statuses": {},  # The next answers to each kind of request, such as {"search": [429, 503]}
    "missing": "^$",  # This pattern, like the next two, matches the paths of assets.
    "truncated": "^$",
    "stalled": "^$",
    "proxy_login": "",  # If set, the header Proxy-Authorization that it demands
}
_requests: list[dict[str, Any]] = []
_tokens: dict[str, set[str]] = {}  # The assets that each has opened

Answer = tuple[int, bytes, dict[str, str]]  # The status, the body and the headers


class Handler(BaseHTTPRequestHandler):
    """Answers searches, and requests for tokens and assets. As a proxy, it answers in the place of any host."""

    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def handle(self) -> None:
        with suppress(ConnectionError):  # A cancelled client hangs up.
            super().handle()

    def do_GET(self) -> None:
        url = urlsplit(self.path)
        sent = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        kind = "token" if "/token/" in url.path else "search" if url.path.endswith("/search") else "asset"
        time.sleep(SETTINGS["delay_seconds"])
        status, body, headers = self._answer(kind, url.path, dict(parse_qsl(url.query)), sent)
        self.send_response_only(status)
        for name, value in {**headers, "Content-Length": str(len(body))}.items():
            self.send_header(name, value)
        body = b"" if self.command == "HEAD" else body
        _requests.append({"kind": kind, "url": self.path, "status": status, "bytes": len(body), "body": sent.decode()})
        self.end_headers()
        self.wfile.write(body)

    do_HEAD = do_POST = do_GET

    def _answer(self, kind: str, path: str, query: dict[str, str], sent: bytes) -> Answer:
        if SETTINGS["proxy_login"] != self.headers.get("Proxy-Authorization", ""):
            return 407, b"", {"Proxy-Authenticate": 'Basic realm="stand-in"'}
        if SETTINGS["statuses"].get(kind):
            return SETTINGS["statuses"][kind].pop(0), b"", {"Retry-After": "0"}
        if kind == "token":
            return _issue_token()
        if path.rstrip("/").endswith("/v1"):
            return _describe_api(f"http://{self.headers['Host']}{path.rstrip('/')}")
        if kind == "asset":
            return _read_asset(path, query.get("sig"), self.headers.get("Range", ""))
        url = f"http://{self.headers['Host']}{path}"
        if self.command == "POST":
            return _search(url, json.loads(sent), True) if SETTINGS["allows_post"] else (405, b"", {})
        return _search(url, {**query, **{key: query[key].split(",") for key in ("collections", "bbox")}}, False)


def _describe_api(url: str) -> Answer:
    """Return the landing page, which other clients ask for."""
    classes = [f"https://api.stacspec.org/v1.0.0/{name}" for name in ("core", "item-search")]
    links = [{"rel": "search", "type": "application/geo+json", "method": "POST", "href": f"{url}/search"}]
    page = {"type": "Catalog", "stac_version": "1.0.0", "id": "stand-in", "description": "A stand-in"}
    return _as_json({**page, "conformsTo": classes, "links": links})


def _search(url: str, query: dict[str, Any], is_post: bool) -> Answer:
    """Return one page of the items that match. A footprint that runs on past 180 degrees is not found from beyond."""
    first, last = query["datetime"].split("/")
    west, south, east, north = map(float, query["bbox"])
    found = [
        item
        for item in SETTINGS["items"]
        if item["collection"] in query["collections"] and first <= item["properties"]["datetime"] <= last
        if west <= item["bbox"][2] and item["bbox"][0] <= east and south <= item["bbox"][3] and item["bbox"][1] <= north
    ]
    start = int(query.get("next", 0))
    end = start + min(int(query["limit"]), SETTINGS["page_size"])
    if is_post:
        link = {"href": url, "method": "POST", "body": {"next": end}, "merge": True}
    else:
        fields = {**query, "next": end, **{key: ",".join(query[key]) for key in ("collections", "bbox")}}
        link = {"href": f"{url}?{urlencode(fields)}"}
    links = [{"rel": "next", **link}] if end < len(found) else []
    return _as_json({"type": "FeatureCollection", "features": found[start:end], "links": links})


def _issue_token() -> Answer:
    signature = f"{TOKEN_MARK}+/{time.time_ns()}="
    _tokens[signature] = set()
    expiry = datetime.datetime.now(datetime.timezone.utc) + datetime.timedelta(seconds=SETTINGS["token_seconds"])
    return _as_json({"msft:expiry": f"{expiry:%Y-%m-%dT%H:%M:%SZ}", "token": urlencode({"sp": "rl", "sig": signature})})


def _read_asset(path: str, signature: str | None, byte_range: str) -> Answer:
    if SETTINGS["needs_tokens"]:
        if signature not in _tokens:
            return 409, b"", {}
        if len(_tokens[signature] | {path}) > SETTINGS["assets_per_token"]:
            return 403, b"", {}
        _tokens[signature].add(path)
    file = Path(SETTINGS["folder"] + path)
    if not file.is_file() or re.search(SETTINGS["missing"], path):
        return 404, b"", {}
    time.sleep(60 if re.search(SETTINGS["stalled"], path) else 0)
    size = file.stat().st_size // (2 if re.search(SETTINGS["truncated"], path) else 1)
    ends = re.fullmatch(r"bytes=(\d+)-(\d+)", byte_range)
    span = range(size)[int(ends[1]) : int(ends[2]) + 1] if ends else range(size)
    if not span:
        return 416, b"", {}
    with file.open("rb") as stream:
        stream.seek(span.start)
        data = stream.read(len(span))
    return (206, data, {"Content-Range": f"bytes {span[0]}-{span[-1]}/{size}"}) if ends else (200, data, {})


def _as_json(value: Any) -> Answer:
    return 200, json.dumps(value).encode(), {"Content-Type": "application/json", "Cache-Control": "max-age=600"}


class _Server(ThreadingTCPServer):
    daemon_threads = True
    request_queue_size = 128


def main() -> None:
    """Print the port, and serve until the standard input ends."""
    server = _Server(("127.0.0.1", 0), Handler)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    print(server.server_address[1], flush=True)
    for line in sys.stdin:
        SETTINGS.update(json.loads(line))
        print(json.dumps([_requests.pop(0) for _ in range(len(_requests))]), flush=True)


if __name__ == "__main__":
    main()
