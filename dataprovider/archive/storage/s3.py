"""A storage in an S3 bucket. Credentials come from the usual AWS chain."""

import base64
import errno
import hashlib
import re
from collections.abc import Collection, Iterable, Iterator
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext, suppress
from itertools import chain
from typing import Any
from urllib.parse import quote, urlsplit

import boto3
from botocore.config import Config
from botocore.exceptions import BotoCoreError, ClientError

from dataprovider import batches
from dataprovider.archive.storage.protocol import Flush
from dataprovider.content import checksums
from dataprovider.names import percent_decoded, percent_encoded

_SMALLEST_PART = 8 * 1024**2
_MOST_PARTS = 9000  # S3 allows 10,000, and the size is only a hint
# Object names are UTF-8, and are listed in XML. The percent sign too, to make it reversible.
_UNSAFE = re.compile("[%\x00-\x1f\x7f\udc80-\udcff\ufffe\uffff]")


class S3Storage:
    def __init__(self, url: str, endpoint: str | None) -> None:
        parts = urlsplit(url)
        self._bucket = parts.netloc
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
        return f"s3://{self._bucket}/{quote(self._name(key))}"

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
        wanted = self._at(key) | ({"Range": f"bytes={start}-"} if start else {})
        with self._as_os_errors(key), closing(self._s3.get_object(**wanted)["Body"]) as body:
            yield from checksums.chunks(body.read)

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
        return self._prefix + _UNSAFE.sub(lambda found: percent_encoded(found[0]), key)

    def _at(self, key: str) -> dict[str, str]:
        return {"Bucket": self._bucket, "Key": self._name(key)}

    @contextmanager
    def _as_os_errors(self, key: str) -> Iterator[None]:
        try:
            yield
        except ClientError as error:
            code = error.response.get("Error", {}).get("Code")
            number = errno.ENOENT if code in ("NoSuchKey", "404") else errno.EIO
            raise OSError(number, str(error), self.url(key)) from error
        except BotoCoreError as error:
            raise ConnectionError(errno.EHOSTUNREACH, str(error)) from error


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
