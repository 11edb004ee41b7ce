"""A storage in an S3 bucket. Credentials come from the usual AWS chain."""

import base64
import errno
import hashlib
from collections.abc import Collection, Iterable, Iterator
from contextlib import AbstractContextManager, closing, nullcontext, suppress
from itertools import chain
from typing import Any
from urllib.parse import urlsplit

from botocore.exceptions import BotoCoreError, ClientError
from urllib3.exceptions import HTTPError

from dataprovider import batches
from dataprovider.archive import layout
from dataprovider.archive.storage.protocol import Flush
from dataprovider.buckets import Bucket
from dataprovider.content import checksums
from dataprovider.names import percent_decoded

_SMALLEST_PART = 8 * 1024**2
_MOST_PARTS = 9000  # S3 allows 10,000. This leaves a margin, as the size is only a hint.
_MOST_CUTS = 3  # A download is resumed at most this many times in a row without progress.


class S3Storage:
    def __init__(self, url: str, endpoint: str | None) -> None:
        parts = urlsplit(url)
        self._prefix = "".join(f"{part}/" for part in parts.path.split("/") if part)
        self._bucket = Bucket(parts.netloc, endpoint, max_pool_connections=4 * batches.THREADS)
        self._s3 = self._bucket.client

    def url(self, key: str) -> str:
        """Returns the object's URL. It is not percent-encoded, as other tools take it literally."""
        return f"s3://{self._bucket.name}/{self._name(key)}"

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
            # If the abort fails too, `tidy` does it later.
            with suppress(BotoCoreError, ClientError):
                self._s3.abort_multipart_upload(**upload)
            raise

    def flush(self, keys: Collection[str]) -> None:
        """Does nothing, because an object is durable once the server has accepted it."""

    def writing(self) -> AbstractContextManager[Flush]:
        return nullcontext(self.flush)

    def read(self, key: str, start: int = 0) -> Iterator[bytes]:
        """Yields an object's bytes from the offset `start`, and resumes if the download is cut.

        botocore retries a request that fails, but not a response body that breaks off.
        """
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
                # S3 consoles make such objects to stand for folders.
                if not found["Key"].endswith("/"):
                    yield percent_decoded(found["Key"].removeprefix(self._prefix))

    def remove(self, key: str) -> None:
        with self._as_os_errors(key):
            self._s3.delete_object(**self._at(key))

    def why_removed_bytes_stay(self) -> str | None:
        """Returns why the bucket may keep old versions of objects, or else None."""
        try:
            versioning = self._s3.get_bucket_versioning(Bucket=self._bucket.name).get("Status")
        except ClientError as error:
            is_hidden = error.response.get("Error", {}).get("Code") == "AccessDenied"
            return "it may have versioning: s3:GetBucketVersioning is denied" if is_hidden else None
        except BotoCoreError:
            return None  # The next read or write reports the outage.
        with suppress(BotoCoreError, ClientError):
            lock = self._s3.get_object_lock_configuration(Bucket=self._bucket.name)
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
                    Bucket=self._bucket.name, Key=upload["Key"], UploadId=upload["UploadId"]
                )

    def _listed(self, operation: str, member: str, prefix: str) -> Iterator[dict[str, Any]]:
        for page in self._bucket.pages(operation, Prefix=prefix):
            yield from page.get(member, ())

    def _name(self, key: str) -> str:
        return self._prefix + layout.object_name(key)

    def _at(self, key: str) -> dict[str, str]:
        return self._bucket.at(self._name(key))

    def _as_os_errors(self, key: str) -> AbstractContextManager[None]:
        return self._bucket.as_os_errors(self._name(key))


def _parts(content: Iterable[bytes], size: int) -> Iterator[bytes]:
    """Yields parts of at least `size` bytes, and then a shorter last part, which may be empty."""
    buffer = bytearray()
    for chunk in content:
        buffer += chunk
        if len(buffer) >= size:
            yield bytes(buffer)
            buffer.clear()
    yield bytes(buffer)


def _checked(body: bytes) -> dict[str, object]:
    """Returns a body with its MD5, so that the server refuses it if it is damaged on the way."""
    digest = hashlib.md5(body, usedforsecurity=False).digest()
    return {"Body": body, "ContentMD5": base64.b64encode(digest).decode()}
