"""Serves the application from a thread of the service."""

import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from urllib.parse import urlencode

import uvicorn

from dataprovider import events
from dataprovider.errors import BadInput
from dataprovider.service.serve import Service
from dataprovider.web import application
from dataprovider.web.credentials import Credentials
from dataprovider.web.dashboard import chain_pages


@contextmanager
def serving(service: Service, host: str, port: int) -> Iterator[str]:
    """Serves HTTP while the block runs, and yields the sign-in link, which holds the token."""
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        listener = socket.create_server((host, port), family=family)
    except OSError as error:
        raise BadInput(
            f"Cannot listen on {host}:{port}: {error.strerror}. Give another --port, or leave "
            "the dashboard out with --role acquisition --role ingest."
        ) from None
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    credentials = Credentials(service.site.config.state_dir)
    app = application.create(service, credentials)
    settings = uvicorn.Config(app, log_config=None, access_log=False, lifespan="off", ws="none")
    server = uvicorn.Server(settings)
    thread = threading.Thread(target=server.run, args=([listener],), daemon=True)
    thread.start()
    threading.Thread(target=chain_pages.warm_up, args=(service.site,), daemon=True).start()
    name = {"0.0.0.0": "127.0.0.1", "::": "[::1]"}.get(host, f"[{host}]" if ":" in host else host)
    address = f"http://{name}:{listener.getsockname()[1]}"
    events.info("web.listening", f"Listening on {address}")
    events.info("web.token", f"To sign in, paste the token from {credentials.origin} at /login")
    try:
        with app.state.downloads.being_saved(service.site.db):
            yield f"{address}/login?{urlencode({'token': credentials.token})}"
    finally:
        server.should_exit = server.force_exit = True
        thread.join(0.3)
