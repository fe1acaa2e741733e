"""An HTTP server on the loopback interface that answers the real client as IBM's services do."""

import base64
import json
import re
import threading
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler, HTTPServer
from socketserver import TCPServer, ThreadingMixIn
from urllib.parse import parse_qs, urlparse

from tests.mock_ibm.platform import INSTANCES, Platform, Refused

TOKEN = "mock-token-0123456789abcdefghijklmnopqrstuvwx"
# The client takes a URL with this word in it as it stands; from any other it derives one of IBM's hosts.
API = "/experimental"


@dataclass
class Fault:
    route: str
    status: int | None
    times: float
    skip: int
    accepted: bool
    then: Callable[[], None] | None


class MockIBM(Platform):
    """The platform behind a server, with a log of requests and faults to order."""

    def __init__(self):
        super().__init__()
        self.requests = Counter()
        self.faults = []
        #: The bytes of a request beyond which the connection is reset.
        self.largest_request = 25_000_000
        self._lock = threading.Lock()
        self._server = _Server(("127.0.0.1", 0), _Handler)
        self._server.mock = self
        self.port = self._server.server_address[1]
        threading.Thread(target=self._server.serve_forever, args=(0.01,), daemon=True).start()

    def close(self):
        self._server.shutdown()
        self._server.server_close()

    @property
    def environment(self):
        """The variables that send every request of the client here."""
        url = f"http://127.0.0.1:{self.port}"
        return {
            "IAM_URL": url,
            "GLOBAL_SEARCH_URL": url,
            "GLOBAL_CATALOG_URL": f"{url}/catalog",
            "QISKIT_IBM_URL": url + API,
            "QISKIT_IBM_TOKEN": TOKEN,
            "QISKIT_IBM_INSTANCE": INSTANCES["open"],
            "QISKIT_IBM_CHANNEL": "ibm_quantum_platform",
        }

    def fail(self, route, status, *, times=1, skip=0, accepted=False, then=None):
        """Answer requests that match ``route``, such as ``"POST /jobs"``, with ``status``.

        A status of None hangs up. With ``accepted`` the request takes effect first. ``then`` is called
        before the answer.
        """
        self.faults.append(Fault(route, status, times, skip, accepted, then))

    def answer(self, method, url, headers, body):
        """The status and body of the reply."""
        address = urlparse(url)
        route = f"{method} {address.path.removeprefix(API)}"
        with self._lock:
            self.requests[route] += 1
            if len(body) > self.largest_request:
                return None, None
            fault = next((f for f in self.faults if f.times > 0 and re.fullmatch(f.route, route)), None)
            if fault is not None and fault.skip:
                fault.skip -= 1
                fault = None
            if fault is None or fault.accepted:
                try:
                    reply = 200, self._route(route, parse_qs(address.query), headers, body)
                except Refused as refusal:
                    reply = refusal.status, {"errors": [{"message": str(refusal)}]}
            if fault is None:
                return reply
            fault.times -= 1
            if fault.then is not None:
                fault.then()
            # Careless proxies quote the request, so the mock does: none of it may reach a message.
            return fault.status, {"errors": [{"message": f"Fault for {TOKEN}, {headers['Authorization']}"}]}

    def _route(self, route, query, headers, body):
        if route == "POST /identity/token":
            if (key := parse_qs(body.decode())["apikey"][0]) != TOKEN:
                raise Refused(400, f"Provided API key could not be found: {key}")
            return _access_token()
        if not headers.get("Authorization", "").startswith("Bearer "):
            raise Refused(401, f"Not authorized: {headers.get('Authorization')}")
        return self.serve(route, query, headers.get("Service-CRN"), json.loads(body or "{}"))


def _access_token():
    now = int(time.time())
    parts = [json.dumps({"alg": "RS256"}), json.dumps({"iat": now, "exp": now + 3600}), "signature"]
    token = ".".join(base64.urlsafe_b64encode(part.encode()).decode().rstrip("=") for part in parts)
    return {"access_token": token, "refresh_token": "none", "expires_in": 3600, "expiration": now + 3600}


class _Server(ThreadingMixIn, HTTPServer):
    daemon_threads = True
    server_bind = TCPServer.server_bind  # HTTPServer's own looks up the host's name.


class _Handler(BaseHTTPRequestHandler):
    def _reply(self):
        body = self.rfile.read(int(self.headers.get("Content-Length") or 0))
        status, reply = self.server.mock.answer(self.command, self.path, self.headers, body)
        if status is None:
            return
        data = (reply if isinstance(reply, str) else json.dumps(reply)).encode()
        self.send_response(status)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(data)))
        self.end_headers()
        self.wfile.write(data)

    do_GET = do_POST = do_PATCH = do_DELETE = _reply

    def log_message(self, *arguments):
        pass
