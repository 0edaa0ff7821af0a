"""A local server that records what it is sent."""

import json
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


class Handler(BaseHTTPRequestHandler):
    """Answers /hang only at the end, and /fail with an error."""

    def do_POST(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        self.server.received.setdefault(self.path, []).append(json.loads(body or "{}"))
        if self.path == "/hang":
            self.server.is_over.wait()
        else:
            self.send_response(500 if self.path == "/fail" else 200)
            self.end_headers()

    do_GET = do_POST

    def log_message(self, *arguments):
        pass


@contextmanager
def webhook():
    """Give its HOST:PORT, and the bodies that it has received by path."""
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.received, server.is_over = {}, threading.Event()
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield f"127.0.0.1:{server.server_port}", server.received
        finally:
            server.is_over.set()
            server.shutdown()
