"""An OAuth token endpoint on loopback. Its tokens are the unsigned ones that Kafka accepts by default."""

import base64
import json
import threading
import time
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer
from urllib.parse import parse_qs, unquote_plus


def _part(fields):
    return base64.urlsafe_b64encode(json.dumps(fields).encode()).decode().rstrip("=")


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        form = parse_qs(self.rfile.read(int(self.headers["Content-Length"])).decode())
        login = base64.b64decode(self.headers["Authorization"].removeprefix("Basic ")).decode()
        client, secret = map(unquote_plus, login.split(":"))
        self.server.forms.append(form)
        now = int(time.time())
        claims = {"sub": client, "iat": now - 5, "exp": now + self.server.lifetime}
        token = f"{_part({'alg': 'none'})}.{_part(claims)}."
        self.send_response(self.server.status if secret == self.server.secret else 401)
        self.send_header("Location", self.path)
        self.end_headers()
        self.wfile.write(json.dumps({"access_token": token, "expires_in": "600"}).encode())

    def log_message(self, *_):
        pass


@contextmanager
def token_endpoint(secret):
    """Yields the server, which has its `url` and the `forms` that it got, and a `status` to change."""
    with HTTPServer(("127.0.0.1", 0), _Handler) as server:
        server.secret, server.status, server.lifetime, server.forms = secret, 200, 600, []
        server.url = f"http://127.0.0.1:{server.server_port}/token"
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()
