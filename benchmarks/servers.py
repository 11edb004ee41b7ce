"""A database and queues of the benchmark's own, on the local servers."""

import uuid
from contextlib import contextmanager

import pika
import psycopg

POSTGRES = "postgresql://postgres@127.0.0.1:5432"
BROKER = "amqp://guest:guest@127.0.0.1:5672/"


def unique_name():
    return f"bench_{uuid.uuid4().hex[:12]}"


@contextmanager
def database():
    name = unique_name()
    with psycopg.connect(f"{POSTGRES}/postgres", autocommit=True) as admin:
        admin.execute(f"CREATE DATABASE {name}")
        try:
            yield f"{POSTGRES}/{name}"
        finally:
            admin.execute(f"DROP DATABASE {name} WITH (FORCE)")


@contextmanager
def channel():
    with pika.Connection(pika.URLParameters(BROKER)) as connection:
        yield connection.channel()


@contextmanager
def tenant():
    name = unique_name()
    try:
        yield name
    finally:
        with channel() as broker:
            for queue in ("requests", "responses", "dead"):
                broker.queue_delete(f"dataprovider.{name}.{queue}")


@contextmanager
def counted_exchange(expected):
    """A topic exchange with a durable queue, which must hold `expected` messages afterwards."""
    name = f"xs_{unique_name()}"
    with channel() as broker:
        broker.exchange_declare(name, "topic", durable=True)
        try:
            broker.queue_declare(name, durable=True)
            broker.queue_bind(name, name, "#")
            yield name
            count = broker.queue_declare(name, passive=True).method.message_count
            assert count == expected, f"{count} messages were published, not {expected}"
        finally:
            broker.queue_delete(name)
            broker.exchange_delete(name)
