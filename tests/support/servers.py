"""A database and queues of a test's own, on real servers, and a proxy that cuts connections."""

import os
import select
import socket
import threading
import uuid
from contextlib import contextmanager, suppress
from urllib.parse import urlsplit

import pika
import psycopg
import pytest

POSTGRES = os.environ.get("DATAPROVIDER_TEST_POSTGRES", "postgresql://postgres@127.0.0.1/postgres")
BROKER = os.environ.get("DATAPROVIDER_TEST_BROKER", "amqp://guest:guest@127.0.0.1:5672/")


def unique_name():
    return f"test_{uuid.uuid4().hex[:12]}"


def _require(url, default_port, variable):
    address = urlsplit(url)
    try:
        socket.create_connection((address.hostname, address.port or default_port), 5).close()
    except OSError:
        pytest.skip(
            f"no {address.scheme} server on {address.hostname}: start one or set {variable}"
        )


@contextmanager
def database(copy_of=None):
    _require(POSTGRES, 5432, "DATAPROVIDER_TEST_POSTGRES")
    name = unique_name()
    with psycopg.connect(POSTGRES, autocommit=True) as admin:
        template = f" TEMPLATE {urlsplit(copy_of).path[1:]}" if copy_of else ""
        admin.execute(f"CREATE DATABASE {name}{template}")
        try:
            yield urlsplit(POSTGRES)._replace(path=f"/{name}").geturl()
        finally:
            admin.execute(f"DROP DATABASE {name} WITH (FORCE)")


def drop_connections(url):
    with psycopg.connect(POSTGRES, autocommit=True) as admin:
        query = "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE datname = %s"
        admin.execute(query, [urlsplit(url).path[1:]])


@contextmanager
def channel():
    _require(BROKER, 5672, "DATAPROVIDER_TEST_BROKER")
    with pika.Connection(pika.URLParameters(BROKER)) as connection:
        yield connection.channel()


@contextmanager
def tenant():
    _require(BROKER, 5672, "DATAPROVIDER_TEST_BROKER")
    name = unique_name()
    try:
        yield name
    finally:
        with channel() as broker:
            for queue in ("requests", "responses", "dead"):
                broker.queue_delete(f"dataprovider.{name}.{queue}")


class Proxy:
    """Stands before a server. It can be away, and can cut connections after so many bytes."""

    def __init__(self, url, default_port, tls=None):
        target = urlsplit(url)
        self._target, self._tls = (target.hostname, target.port or default_port), tls
        self._listener = socket.create_server(("127.0.0.1", 0))
        user = target.netloc.rpartition("@")[0]
        address = f"{user}{'@' * bool(user)}127.0.0.1:{self._listener.getsockname()[1]}"
        self.url = target._replace(netloc=address).geturl()
        self.is_away, self.cut_after, self.cuts, self.connections = False, None, 0, 0
        threading.Thread(target=self._accept, daemon=True).start()

    def _accept(self):
        while True:
            try:
                near, _ = self._listener.accept()
            except OSError:
                return
            self.connections += 1
            threading.Thread(target=self._serve, args=(near,), daemon=True).start()

    def _serve(self, near):
        carried = 0
        with suppress(OSError), near, socket.create_connection(self._target) as far:
            near = self._tls.wrap_socket(near, server_side=True) if self._tls else near
            other = {near: far, far: near}
            while not self.is_away:
                for source in select.select(list(other), [], [], 0.1)[0]:
                    if not (data := source.recv(65536)):
                        return
                    other[source].sendall(data)
                    carried += len(data)
                if self.cut_after and carried > self.cut_after:
                    self.cuts += 1
                    return

    def close(self):
        self.is_away = True
        with suppress(OSError):
            self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()
