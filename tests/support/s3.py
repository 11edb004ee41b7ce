"""A bucket of a test's own, and moto as its server on loopback."""

import logging
import os

import boto3
from moto.server import ThreadedMotoServer

from tests.support.servers import unique_name

ENVIRONMENT = {
    "AWS_ACCESS_KEY_ID": "testing",
    "AWS_SECRET_ACCESS_KEY": "testing",
    "AWS_DEFAULT_REGION": "us-east-1",
    "AWS_EC2_METADATA_DISABLED": "true",
    "AWS_CONFIG_FILE": os.devnull,
    "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
    "AWS_MAX_ATTEMPTS": "2",
    "NO_PROXY": "127.0.0.1",
}

logging.getLogger("werkzeug").setLevel(logging.ERROR)


class Moto:
    def __init__(self):
        self._server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
        self._server.start()
        self.endpoint = f"http://127.0.0.1:{self._server.get_host_and_port()[1]}"

    def close(self):
        self._server.stop()


class Bucket:
    def __init__(self, endpoint):
        self.endpoint = endpoint
        self.client = boto3.client("s3", endpoint_url=self.endpoint)
        self.name = unique_name().replace("_", "-")
        self.url = f"s3://{self.name}/deep/prefix"
        self.client.create_bucket(Bucket=self.name)

    def keys(self):
        return [
            it["Key"] for it in self.client.list_objects_v2(Bucket=self.name).get("Contents", ())
        ]

    def unfinished_uploads(self):
        return self.client.list_multipart_uploads(Bucket=self.name).get("Uploads", [])

    def names_of_files(self):
        return [key for key in self.keys() if "/files/" in key]
