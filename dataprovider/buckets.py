"""Wraps boto3's client for one S3 bucket, and turns its failures into OSErrors.

Storages and sources both use this module.
"""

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

# These error codes mean that the whole bucket cannot be used, whichever key is asked for.
_OUTAGES = {
    "NoSuchBucket": "the bucket does not exist",
    "SignatureDoesNotMatch": "the server refuses the secret key. Check AWS_SECRET_ACCESS_KEY",
    "InvalidAccessKeyId": "the server does not know the access key. Check AWS_ACCESS_KEY_ID",
    "ExpiredToken": "the credentials have expired",
    "RequestTimeTooSkewed": "this machine's clock is too far from the server's",
    "SlowDown": "the server asks for fewer requests. Lower `connections` if that goes on",
}


class Bucket:
    """One bucket, and the client that reaches it.

    Credentials are looked for in the places that are usual for AWS. `trusted` is the path of a file
    of certificates to trust, and `settings` are passed to botocore's `Config`.
    """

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
            # Not every server knows the newer checksums, whereas Content-MD5 works on all of them.
            "request_checksum_calculation": "when_required",
        }
        with self.as_os_errors(""):
            self.client = boto3.Session(profile_name=profile).client(
                "s3", endpoint_url=endpoint, verify=trusted, config=Config(**usual | settings)
            )

    def at(self, key: str) -> dict[str, str]:
        """Returns the arguments that name an object in a call to the client."""
        return {"Bucket": self.name, "Key": key}

    def pages(self, operation: str, **arguments: Any) -> Iterator[dict[str, Any]]:
        yield from self.client.get_paginator(operation).paginate(Bucket=self.name, **arguments)

    @contextmanager
    def as_os_errors(self, key: str) -> Iterator[None]:
        """Turns botocore's errors into OSErrors, and an outage into a ConnectionError."""
        try:
            yield
        except ClientError as error:
            raise self._translated(error, key) from error
        except BotoCoreError as error:
            # Cut each URL down to its server, so that the message is the same for every key.
            reason = re.sub(r'(https?://[^/"]+)[^"]*', r"\1", str(error))
            raise ConnectionError(
                errno.EHOSTUNREACH, reason.partition("\n")[0].rstrip(".")
            ) from error

    def _translated(self, error: ClientError, key: str) -> OSError:
        code, said = (error.response.get("Error", {}).get(name, "") for name in ("Code", "Message"))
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
