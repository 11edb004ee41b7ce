"""An S3 bucket, with its failures as OSErrors. Storages and sources both use it."""

import errno
import re
import shlex
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import boto3
from botocore.config import Config
from botocore.exceptions import BotoCoreError, ClientError

from dataprovider.errors import Offline

# Errors that are the whole bucket's.
_OUTAGES = {
    "NoSuchBucket": "the bucket does not exist",
    "SignatureDoesNotMatch": "the server refuses the secret key. Check AWS_SECRET_ACCESS_KEY",
    "InvalidAccessKeyId": "the server does not know the access key. Check AWS_ACCESS_KEY_ID",
    "ExpiredToken": "the credentials have expired",
    "RequestTimeTooSkewed": "this machine's clock is too far from the server's",
    "SlowDown": "the server asks for fewer requests",
}


class Bucket:
    """Credentials come from the usual AWS chain. `settings` are botocore's."""

    def __init__(
        self,
        name: str,
        endpoint: str | None,
        profile: str | None = None,
        trusted: str | None = None,
        **settings: Any,
    ) -> None:
        self.name, self._endpoint = name, endpoint
        usual = {
            "retries": {"mode": "standard"},
            "connect_timeout": 10,
            "request_checksum_calculation": "when_required",  # Content-MD5 works on every server
        }
        with self.as_os_errors(""):
            self.client = boto3.Session(profile_name=profile).client(
                "s3", endpoint_url=endpoint, verify=trusted, config=Config(**usual | settings)
            )

    def at(self, key: str) -> dict[str, str]:
        return {"Bucket": self.name, "Key": key}

    def pages(self, operation: str, **arguments: Any) -> Iterator[dict[str, Any]]:
        yield from self.client.get_paginator(operation).paginate(Bucket=self.name, **arguments)

    @contextmanager
    def as_os_errors(self, key: str) -> Iterator[None]:
        try:
            yield
        except ClientError as error:
            raise self._translated(error, key) from error
        except BotoCoreError as error:
            reason = re.sub(r'(https?://[^/"]+)[^"]*', r"\1", str(error))  # the same for every key
            raise ConnectionError(
                errno.EHOSTUNREACH, reason.partition("\n")[0].rstrip(".")
            ) from error

    def _translated(self, error: ClientError, key: str) -> OSError:
        code, said = (error.response.get("Error", {}).get(it, "") for it in ("Code", "Message"))
        status = error.response.get("ResponseMetadata", {}).get("HTTPStatusCode", 0)
        answer = f"the server answers {status} {code}: {' '.join(said.split()).rstrip('.')}"
        if code in _OUTAGES or status > 501 or status == 429:
            return ConnectionError(errno.EHOSTUNREACH, _OUTAGES.get(code, answer))
        if code == "InvalidObjectState":
            thaw = ["aws", "s3api", "restore-object", "--restore-request", "Days=7"]
            thaw += ["--endpoint-url", self._endpoint] if self._endpoint else []
            thaw += ["--bucket", self.name, "--key", key]
            return Offline(f"Thaw it with `{shlex.join(thaw)}`, which may take hours")
        number = {403: errno.EACCES, 416: errno.ERANGE, 501: errno.ENOTSUP}.get(status, errno.EIO)
        return OSError(
            errno.ENOENT if code in ("NoSuchKey", "404") else number,
            answer,
            f"s3://{self.name}/{key}",
        )
