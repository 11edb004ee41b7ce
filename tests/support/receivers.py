"""Those who are told: a webhook and a mail server, on loopback."""

import email
import email.policy
import socket
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from aiosmtpd.controller import Controller
from standardwebhooks import Webhook

SECRET = "whsec_bm90IGEgc2VjcmV0LCBidXQgZm9yIHRlc3Rz"


class Hook:
    """It keeps what the standardwebhooks library accepts, by id, and answers with `status`."""

    def __init__(self):
        self.status, self.refusals, self.notices = 200, 0, {}
        self.headers, self.posts = {}, 0
        hook = self

        class Handler(BaseHTTPRequestHandler):
            def do_POST(self):
                body, status = self.rfile.read(int(self.headers["Content-Length"])), hook.status
                hook.posts += 1
                if status == 200:
                    notice = Webhook(SECRET).verify(body, dict(self.headers))
                    hook.notices[self.headers["webhook-id"]] = notice
                hook.refusals += status != 200
                self.send_response(status)
                for name, value in hook.headers.items():
                    self.send_header(name, value)
                self.end_headers()

            def log_message(self, *_):
                pass

        self._server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        self.entry = {"url": f"http://127.0.0.1:{self._server.server_port}/hook", "secret": SECRET}
        threading.Thread(target=self._server.serve_forever, args=(0.02,), daemon=True).start()

    def of(self, kind):
        return [it["data"] for it in list(self.notices.values()) if it["type"] == kind]

    def close(self):
        self._server.shutdown()
        self._server.server_close()


class Mailbox:
    def __init__(self):
        with socket.create_server(("127.0.0.1", 0)) as free:
            port = free.getsockname()[1]
        self.url = f"mailto://127.0.0.1:{port}?from=archive@example.org&to=ops@example.org"
        self.mails = []
        self._server = Controller(self, "127.0.0.1", port, server_hostname="localhost")
        self._server.start()

    async def handle_DATA(self, _server, _session, envelope):
        mail = email.message_from_bytes(envelope.content, policy=email.policy.default)
        self.mails.append((str(mail["Subject"]), mail.get_body(("plain",)).get_content()))
        return "250 OK"

    def close(self):
        self._server.stop()
