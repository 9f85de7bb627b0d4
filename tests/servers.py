"""File servers on the loopback interface: one that fails as it is told to, and one that wants to know who asks."""

import base64
import subprocess
import sys
import time
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from itertools import count
from pathlib import Path

SECRET = "hush0hush"


class Unreliable(BaseHTTPRequestHandler):
    """Serves /FAULT/WHICH/TIMES/absolute/path, and fails the first TIMES requests of the kind WHICH.

    A fault is an HTTP status, "drop", "cut" or "stall". The kinds are "all", "pixels" (past a file's first bytes) and
    "sidecars".
    """

    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True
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


class Guarded(BaseHTTPRequestHandler):
    """Serves one file as any "after.tif", to those who know the secret."""

    def do_GET(self):
        authorization = self.headers.get("Authorization", "")
        basic = "Basic " + base64.b64encode(f"ann:{SECRET}".encode()).decode()
        known = authorization == basic or SECRET in authorization + self.path
        found = self.path.split("?")[0].endswith("/after.tif")
        data = Path(sys.argv[2]).read_bytes() if known and found else b""
        part = self.headers.get("Range", "").removeprefix("bytes=") if data else ""
        first, last = map(int, part.split("-")) if part else (0, len(data))
        self.send_response(404 if not found else 401 if not known else 206 if part else 200)
        self.send_header("WWW-Authenticate", 'Basic realm="test"')
        self.send_header("Content-Range", f"bytes {first}-{min(last, len(data) - 1)}/{len(data)}")
        self.send_header("Content-Length", str(len(data[first : last + 1])))
        self.end_headers()
        self.wfile.write(data[first : last + 1] if self.command == "GET" else b"")

    do_HEAD = do_GET

    def log_message(self, *_):
        pass


@contextmanager
def serving(handler, *arguments):
    """Gives the address. The server has a process of its own, as QGIS holds Python's lock while it loads a layer."""
    with subprocess.Popen([sys.executable, __file__, handler.__name__, *arguments], stdout=subprocess.PIPE) as process:
        try:
            yield f"127.0.0.1:{int(process.stdout.readline())}"
        finally:
            process.kill()


if __name__ == "__main__":
    listener = ThreadingHTTPServer(("127.0.0.1", 0), globals()[sys.argv[1]])
    print(listener.server_port, flush=True)
    listener.serve_forever()
