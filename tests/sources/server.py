"""A loopback server of files and of a STAC search, whose tokens expire and whose answers can fail."""

import json
import re
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import parse_qs, urlsplit
from urllib.request import ProxyHandler, build_opener

SECRET = "s3cr3t"


def sign(address):
    """Fetch a token from the address's own server, as a catalogue's signer does."""
    with build_opener(ProxyHandler({})).open(f"http://{urlsplit(address).netloc}/token") as answer:
        return f"{address}?sig={answer.read().decode()}"


class Server(ThreadingHTTPServer):
    """A token opens `lifetime` files. Time is counted in requests, so that a slow machine changes nothing."""

    def __init__(self, folder, lifetime):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.folder, self.lifetime = folder, lifetime
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.opened, self.refused, self.tokens = 0, 0, set()
        self.items = []  # that any search finds, two on a page
        self.fault = lambda path: None  # or a status, or "hang up"

    @property
    def token(self):
        return f"{SECRET}{self.opened // self.lifetime}"

    def publish(self, items):
        """Point some items' assets at this server."""
        for asset in (asset for item in items for asset in item["assets"].values() if "gsd" in asset):
            asset["href"] = f"{self.url}/{Path(asset['href']).relative_to(self.folder).as_posix()}"
        self.items = items
        return items


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        server, (path, _, query) = self.server, self.path.partition("?")
        if path == "/token":
            server.tokens.add(server.token)
            return self._send(200, server.token.encode())
        if path == "/search":
            return self._send(200, json.dumps(self._page(int(parse_qs(query).get("from", [0])[0]))).encode())
        if server.lifetime and query != f"sig={server.token}":
            server.refused += 1
            return self._send(403)
        if (fault := server.fault(path)) == "hang up":
            self.close_connection = True
            return None
        if fault or not (file := server.folder / path[1:]).is_file():
            return self._send(fault or 404)
        server.opened += self.command == "HEAD"
        content = file.read_bytes()
        if not (span := re.fullmatch(r"bytes=(\d+)-(\d+)", self.headers.get("Range", ""))):
            return self._send(200, content)
        start, stop = int(span[1]), min(int(span[2]) + 1, len(content))
        return self._send(206, content[start:stop], f"bytes {start}-{stop - 1}/{len(content)}")

    def do_HEAD(self):
        self.do_GET()

    def _page(self, first):
        items, later = (
            self.server.items,
            {"rel": "next", "href": f"{self.server.url}/search?from={first + 2}"},
        )
        links = [later] if items[first + 2 :] else []
        return {"type": "FeatureCollection", "features": items[first : first + 2], "links": links}

    def _send(self, status, content=b"", span=None):
        self.send_response(status)
        self.send_header("Content-Length", str(len(content)))
        self.send_header("Accept-Ranges", "bytes")
        if span:
            self.send_header("Content-Range", span)
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(content)

    def log_message(self, *_):
        pass


@contextmanager
def serving(folder, lifetime=None):
    with Server(folder, lifetime) as server:
        thread = threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True)
        thread.start()
        try:
            yield server
        finally:
            server.shutdown()
