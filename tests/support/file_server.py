"""A file server on loopback that can misbehave as real ones do."""

import hashlib
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


class Handler(BaseHTTPRequestHandler):
    """Serves `server.folder`. Each request for a name uses up one of `server.faults[name]`.

    Under /hub/ it redirects, and announces the SHA-256, as the Hugging Face hub does: to
    `server.storage`, or to itself. A fault may be a status and its headers.
    """

    def do_GET(self):
        self.server.credentials.append(self.headers.get("Authorization"))
        name = self.path.rsplit("/", 1)[-1]
        path = self.server.folder / name
        if not path.is_file():
            return self.send_error(404)
        content = path.read_bytes()
        if self.path.startswith("/hub/"):
            announced = f'"{hashlib.sha256(content).hexdigest()}"'
            target = f"{self.server.storage}/{name}"
            return self.reply(302, b"", {"Location": target, "X-Linked-ETag": announced})
        start = int(self.headers.get("Range", "bytes=0-")[6:-1])
        self.server.requests.append((name, start))
        match (self.server.faults.get(name) or [None]).pop(0):
            case (status, headers):
                self.reply(status, b"", headers)
            case "echo":
                self.send_error(503, f"Cannot check {self.headers['Authorization']}")
            case "html":
                self.reply(200, b"<!DOCTYPE html><html>Quota exceeded</html>")
            case "busy":
                self.send_error(503)
            case "cut":
                self.reply(206 if start else 200, content[start:], sent=len(content) // 8)
            case "corrupt":
                self.reply(206 if start else 200, content[start:][::-1])
            case "no ranges":
                self.reply(200, content)
            case _ if start >= len(content):
                self.send_error(416)
            case _:
                self.reply(206 if start else 200, content[start:])

    def reply(self, status, body, headers=None, sent=None):
        self.send_response_only(status)
        for key, value in {"Content-Length": len(body), **(headers or {})}.items():
            self.send_header(key, str(value))
        self.end_headers()
        self.wfile.write(body[:sent])

    def log_message(self, *arguments):
        pass


@contextmanager
def serve(folder):
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.folder, server.faults, server.requests = folder, {}, []
        server.storage, server.credentials = "", []
        server.url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()
