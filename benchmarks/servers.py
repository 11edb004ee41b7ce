"""A database and queues of the benchmark's own, on the local servers."""

import os
import shutil
import socket
import subprocess
import sys
import time
import uuid
from contextlib import closing, contextmanager
from unittest import mock

import pika
import psycopg

from tests.support.s3 import ENVIRONMENT, Bucket
from tests.support.seaweed import Seaweed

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


@contextmanager
def openssh(folder):
    """An sshd of our own on loopback. Gives its port; the key and `hosts` are in the folder."""
    sshd = shutil.which("sshd", path=f"/usr/sbin:{os.environ['PATH']}")
    assert sshd, "this case needs OpenSSH's server"
    for name in ("host", "key"):
        subprocess.run(
            ["ssh-keygen", "-q", "-N", "", "-t", "ed25519", "-f", folder / name], check=True
        )
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    (folder / "hosts").write_text(f"[127.0.0.1]:{port} {(folder / 'host.pub').read_text()}")
    (folder / "config").write_text(
        f"ListenAddress 127.0.0.1:{port}\nHostKey {folder}/host\nPidFile none\nStrictModes no\n"
        f"AuthorizedKeysFile {folder}/key.pub\nPasswordAuthentication no\n"
        "Subsystem sftp internal-sftp\nForceCommand internal-sftp\n"
    )
    if os.geteuid() == 0:
        os.makedirs("/run/sshd", exist_ok=True)
    with (
        (folder / "log").open("w") as log,
        subprocess.Popen([sshd, "-De", "-f", folder / "config"], stderr=log) as server,
    ):
        try:
            while "listening" not in (folder / "log").read_text():
                assert server.poll() is None, (folder / "log").read_text()
                time.sleep(0.05)
            yield port
        finally:
            server.terminate()


@contextmanager
def distant_s3(folder, round_trip=0.03):
    """Runs SeaweedFS behind a relay. Gives a function that returns a new bucket and its URL."""
    with mock.patch.dict(os.environ, ENVIRONMENT), closing(Seaweed(folder)) as seaweed:
        port = seaweed.endpoint.rpartition(":")[2]
        command = [sys.executable, "-m", "benchmarks.relay", port, str(round_trip)]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as relay:
            try:
                endpoint = f"http://127.0.0.1:{relay.stdout.readline().strip()}"
                yield lambda: (_new_bucket(seaweed.endpoint), endpoint)
            finally:
                relay.terminate()


def _new_bucket(endpoint):
    """SeaweedFS may take seconds over a bucket's first object, which is not what is measured."""
    bucket = Bucket(endpoint)
    bucket.client.put_object(Bucket=bucket.name, Key="first", Body=bytes(1024**2))
    bucket.client.delete_object(Bucket=bucket.name, Key="first")
    return bucket.name
