"""A real S3 server on loopback: SeaweedFS. Unlike moto, it checks signatures and checksums."""

import json
import os
import shutil
import socket
import subprocess
import sys
from contextlib import ExitStack, suppress

import boto3
import pytest
from botocore.config import Config
from botocore.exceptions import BotoCoreError, ClientError

from tests.support.commands import wait_for
from tests.support.s3 import ENVIRONMENT

_PARTS = ("master", "volume", "filer", "s3")
_KEYS = ENVIRONMENT["AWS_ACCESS_KEY_ID"], ENVIRONMENT["AWS_SECRET_ACCESS_KEY"]


def _free_ports(count):
    with ExitStack() as stack:
        held = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [it.getsockname()[1] for it in held]


class Seaweed:
    def __init__(self, folder):
        weed = shutil.which("weed", path=os.path.dirname(sys.executable)) or shutil.which("weed")
        if not weed:
            pytest.skip("no SeaweedFS: make .venv/installed-seaweed")
        user = {"name": "tests", "actions": ["Admin", "Read", "Write", "List"]}
        user["credentials"] = [dict(zip(("accessKey", "secretKey"), _KEYS, strict=True))]
        (folder / "users.json").write_text(json.dumps({"identities": [user]}))
        names = [f"{part}.port{kind}" for part in _PARTS for kind in ("", ".grpc")]
        ports = dict(zip(names, _free_ports(len(names)), strict=True))
        self._folder, self.endpoint = folder, f"http://127.0.0.1:{ports['s3.port']}"
        self._command = [
            *(weed, "server", "-s3", "-dir=.", "-s3.config=users.json"),
            *("-master.telemetry=false", "-ip=127.0.0.1", "-ip.bind=127.0.0.1"),
            *("-master.volumeSizeLimitMB=256", "-volume.max=1000", "-master.electionTimeout=1s"),
            "-s3.port.iceberg=0",
            *("-filer.localSocket=filer.sock", "-s3.localSocket=s3.sock"),
            *(f"-{name}={port}" for name, port in ports.items()),
        ]
        self.start()

    def start(self):
        with (self._folder / "log").open("ab") as log:
            self._process = subprocess.Popen(
                self._command, cwd=self._folder, stdout=log, stderr=log
            )
        client = boto3.client(
            "s3",
            "us-east-1",
            endpoint_url=self.endpoint,
            aws_access_key_id=_KEYS[0],
            aws_secret_access_key=_KEYS[1],
            config=Config(retries={"total_max_attempts": 1}, proxies={}),
        )

        def is_up():
            assert self._process.poll() is None, (self._folder / "log").read_text()[-2000:]
            with suppress(BotoCoreError, ClientError):
                return client.list_buckets()

        try:
            wait_for(is_up, 90)
        except BaseException:
            self.close()
            raise

    def close(self):
        self._process.kill()
        self._process.wait()
