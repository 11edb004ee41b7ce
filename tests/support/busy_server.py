"""An HTTP relay in front of an S3 server, which is slow, counts requests and may refuse some."""

import http.client
import threading
import time
from collections import Counter
from contextlib import closing
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

_SLOW_DOWN = b"<Error><Code>SlowDown</Code><Message>Reduce your request rate.</Message></Error>"


class BusyServer(ThreadingHTTPServer):
    """`peaks` has the most requests that were under way at once, by method."""

    request_queue_size = 256

    def __init__(self, endpoint):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.behind, self.url = (
            endpoint.removeprefix("http://"),
            f"http://127.0.0.1:{self.server_port}",
        )
        self.capacity, self.refusals = 1000, 0
        self.fails_on = None  # A path with this in it is answered 500.
        self.under_way, self.peaks, self.guard = Counter(), Counter(), threading.Lock()
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def close(self):
        self.shutdown()
        self.server_close()


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def relay(self):
        server, body = self.server, self.rfile.read(int(self.headers.get("Content-Length", 0)))
        if server.fails_on and server.fails_on in self.path:
            self.answer(500, [("Content-Length", 0)], b"")
            return
        with server.guard:
            if is_refused := server.under_way.total() >= server.capacity:
                server.refusals += 1
            else:
                server.under_way[self.command] += 1
                server.peaks |= server.under_way
        if is_refused:
            self.answer(503, [("Content-Length", len(_SLOW_DOWN))], _SLOW_DOWN)
            return
        time.sleep(0.1)
        headers = {key: value for key, value in self.headers.items() if key != "Expect"}
        with closing(http.client.HTTPConnection(server.behind)) as behind:
            behind.request(self.command, self.path, body, headers)
            reply = behind.getresponse()
            content = reply.read()
        with server.guard:
            server.under_way[self.command] -= 1
        length = reply.getheader("Content-Length", 0) if self.command == "HEAD" else len(content)
        of_this_hop = ("connection", "content-length", "transfer-encoding")
        kept = [it for it in reply.getheaders() if it[0].lower() not in of_this_hop]
        self.answer(reply.status, [*kept, ("Content-Length", length)], content)

    do_GET = do_PUT = do_POST = do_HEAD = do_DELETE = relay

    def answer(self, status, headers, content):
        self.send_response_only(status)
        for key, value in headers:
            self.send_header(key, value)
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(content)

    def log_message(self, *_):
        pass
