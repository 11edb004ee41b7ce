"""A storage in an S3 bucket. Credentials come from the usual AWS chain."""

import base64
import errno
import hashlib
import re
import shlex
from collections.abc import Collection, Iterable, Iterator
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext, suppress
from itertools import chain
from typing import Any
from urllib.parse import urlsplit

import boto3
from botocore.config import Config
from botocore.exceptions import BotoCoreError, ClientError
from urllib3.exceptions import HTTPError

from dataprovider import batches
from dataprovider.archive import layout
from dataprovider.archive.storage.protocol import Flush, Offline
from dataprovider.content import checksums
from dataprovider.names import percent_decoded

_SMALLEST_PART = 8 * 1024**2
_MOST_PARTS = 9000  # S3 allows 10,000, and the size is only a hint
_MOST_CUTS = 3  # in a row, with no byte gained
# Errors that are the whole storage's.
_OUTAGES = {
    "NoSuchBucket": "the bucket does not exist",
    "SignatureDoesNotMatch": "the server refuses the secret key. Check AWS_SECRET_ACCESS_KEY",
    "InvalidAccessKeyId": "the server does not know the access key. Check AWS_ACCESS_KEY_ID",
    "ExpiredToken": "the credentials have expired",
    "RequestTimeTooSkewed": "this machine's clock is too far from the server's",
    "SlowDown": "the server asks for fewer requests",
}


class S3Storage:
    def __init__(self, url: str, endpoint: str | None) -> None:
        parts = urlsplit(url)
        self._bucket, self._endpoint = parts.netloc, endpoint
        self._prefix = "".join(f"{part}/" for part in parts.path.split("/") if part)
        settings = Config(
            retries={"mode": "standard"},
            connect_timeout=10,
            max_pool_connections=4 * batches.THREADS,
            request_checksum_calculation="when_required",  # Content-MD5 works on every server
        )
        with self._as_os_errors(""):
            self._s3 = boto3.Session().client("s3", endpoint_url=endpoint, config=settings)

    def url(self, key: str) -> str:
        """Not percent-encoded: other tools take the name as it stands."""
        return f"s3://{self._bucket}/{self._name(key)}"

    def put(self, key: str, content: Iterable[bytes], size: int = 0) -> None:
        part_size = max(_SMALLEST_PART, size // _MOST_PARTS)
        parts = _parts(content, part_size)
        first = next(parts)
        with self._as_os_errors(key):
            if len(first) < part_size:
                self._s3.put_object(**self._at(key), **_checked(first))
            else:
                self._put_in_parts(key, chain([first], parts))

    replace = put

    def _put_in_parts(self, key: str, parts: Iterable[bytes]) -> None:
        upload = self._at(key)
        upload["UploadId"] = self._s3.create_multipart_upload(**upload)["UploadId"]
        try:
            done = []
            for number, part in enumerate(filter(None, parts), start=1):
                reply = self._s3.upload_part(**upload, PartNumber=number, **_checked(part))
                done.append({"PartNumber": number, "ETag": reply["ETag"]})
            self._s3.complete_multipart_upload(**upload, MultipartUpload={"Parts": done})
        except BaseException:
            with suppress(BotoCoreError, ClientError):  # if this fails too, `tidy` does it later
                self._s3.abort_multipart_upload(**upload)
            raise

    def flush(self, keys: Collection[str]) -> None:
        """An object is durable once the server has accepted it."""

    def writing(self) -> AbstractContextManager[Flush]:
        return nullcontext(self.flush)

    def read(self, key: str, start: int = 0) -> Iterator[bytes]:
        """botocore tries a request again, but not a body that is cut. So that resumes here."""
        wanted, cuts = self._at(key), 0
        with self._as_os_errors(key):
            while True:
                reply = self._s3.get_object(
                    **wanted, **{"Range": f"bytes={start}-"} if start else {}
                )
                wanted |= {"IfMatch": reply["ETag"]} if reply.get("ETag") else {}
                try:
                    with closing(reply["Body"]) as body:
                        for chunk in checksums.chunks(body.read):
                            start, cuts = start + len(chunk), 0
                            yield chunk
                    return
                except (BotoCoreError, HTTPError) as error:
                    if (cuts := cuts + 1) > _MOST_CUTS:
                        reason = "its downloads are cut short again and again"
                        raise ConnectionError(errno.ECONNRESET, reason) from error

    def exists(self, key: str) -> bool:
        with suppress(FileNotFoundError), self._as_os_errors(key):
            self._s3.head_object(**self._at(key))
            return True
        return False

    def keys(self, folder: str = "") -> Iterator[str]:
        with self._as_os_errors(""):
            for found in self._listed("list_objects_v2", "Contents", self._name(folder)):
                if not found["Key"].endswith("/"):  # a folder, as consoles make them
                    yield percent_decoded(found["Key"].removeprefix(self._prefix))

    def remove(self, key: str) -> None:
        with self._as_os_errors(key):
            self._s3.delete_object(**self._at(key))

    def why_removed_bytes_stay(self) -> str | None:
        try:
            versioning = self._s3.get_bucket_versioning(Bucket=self._bucket).get("Status")
        except ClientError as error:
            is_hidden = error.response.get("Error", {}).get("Code") == "AccessDenied"
            return "it may have versioning: s3:GetBucketVersioning is denied" if is_hidden else None
        except BotoCoreError:
            return None  # the outage is reported where it matters
        with suppress(BotoCoreError, ClientError):
            lock = self._s3.get_object_lock_configuration(Bucket=self._bucket)
            if lock["ObjectLockConfiguration"].get("ObjectLockEnabled") == "Enabled":
                return "its bucket has an object lock, and versioning"
        if versioning == "Suspended":
            return "its bucket once had versioning"
        return "its bucket has versioning" if versioning else None

    def tidy(self, folder: str) -> None:
        with self._as_os_errors(folder):
            for upload in list(
                self._listed("list_multipart_uploads", "Uploads", self._name(folder))
            ):
                self._s3.abort_multipart_upload(
                    Bucket=self._bucket, Key=upload["Key"], UploadId=upload["UploadId"]
                )

    def _listed(self, operation: str, member: str, prefix: str) -> Iterator[dict[str, Any]]:
        for page in self._s3.get_paginator(operation).paginate(Bucket=self._bucket, Prefix=prefix):
            yield from page.get(member, ())

    def _name(self, key: str) -> str:
        return self._prefix + layout.object_name(key)

    def _at(self, key: str) -> dict[str, str]:
        return {"Bucket": self._bucket, "Key": self._name(key)}

    @contextmanager
    def _as_os_errors(self, key: str) -> Iterator[None]:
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
            thaw += ["--bucket", self._bucket, "--key", self._name(key)]
            return Offline(f"Thaw it with `{shlex.join(thaw)}`, which may take hours")
        number = errno.EACCES if status == 403 else errno.EIO
        return OSError(
            errno.ENOENT if code in ("NoSuchKey", "404") else number, answer, self.url(key)
        )


def _parts(content: Iterable[bytes], size: int) -> Iterator[bytes]:
    """Parts of at least `size` bytes, then a last that is shorter and may be empty."""
    buffer = bytearray()
    for chunk in content:
        buffer += chunk
        if len(buffer) >= size:
            yield bytes(buffer)
            buffer.clear()
    yield bytes(buffer)


def _checked(body: bytes) -> dict[str, object]:
    """A body with its MD5, so that the server refuses it if it is damaged on the way."""
    digest = hashlib.md5(body, usedforsecurity=False).digest()
    return {"Body": body, "ContentMD5": base64.b64encode(digest).decode()}
