"""A file server on the loopback interface that fails as it is told to."""

import multiprocessing
import time
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from itertools import count
from pathlib import Path


class Unreliable(BaseHTTPRequestHandler):
    """Serves /FAULT/WHICH/TIMES/absolute/path, and fails the first TIMES requests of the kind WHICH.

    A fault is an HTTP status, "drop", "cut" or "stall". The kinds are "all", "pixels" (past a file's first bytes) and
    "sidecars".
    """

    protocol_version = "HTTP/1.1"
    requests = {}

    def do_GET(self):
        _, fault, which, times, path = self.path.split("?")[0].split("/", 4)
        file = Path("/", path)
        data = file.read_bytes() if file.is_file() else b""
        asked = self.headers.get("Range", "").removeprefix("bytes=")
        first, last = map(int, asked.split("-")) if asked else (0, len(data))
        is_hit = {"all": True, "pixels": first > 0, "sidecars": file.suffix == ".xml"}[which]
        fails = is_hit and next(self.requests.setdefault((fault, which, times, file.parent), count())) < int(times)
        body = data[first : last + 1]
        if not fails:
            self.answer(404 if not data else 206 if asked else 200, body, first, len(data))
        elif fault.isdigit():
            self.answer(int(fault), b"", 0, 0)
        else:
            self.close_connection = True
            if fault == "cut":
                self.answer(206, body, first, len(data), sent=len(body) // 2)
            time.sleep(60 * (fault == "stall"))

    do_HEAD = do_GET

    def answer(self, status, body, first, size, sent=None):
        self.send_response(status)
        if status == 206:
            self.send_header("Content-Range", f"bytes {first}-{first + len(body) - 1}/{size}")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body[:sent] if self.command == "GET" else b"")

    def log_message(self, *_):
        pass


@contextmanager
def serving(handler):
    """Gives the address. The server has a process of its own, as QGIS holds Python's lock while it loads a layer."""
    handler.disable_nagle_algorithm = True
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as listener:
        process = multiprocessing.get_context("fork").Process(target=listener.serve_forever, daemon=True)
        process.start()
    try:
        yield f"127.0.0.1:{listener.server_port}"
    finally:
        process.kill()
