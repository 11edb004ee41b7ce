"""A storage in an S3 bucket. Credentials come from the usual AWS chain."""

import base64
import errno
import hashlib
from collections.abc import Collection, Generator, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, closing, nullcontext, suppress
from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import Any
from urllib.parse import urlsplit

from botocore.exceptions import BotoCoreError, ClientError
from urllib3.exceptions import HTTPError

from dataprovider import batches
from dataprovider.archive import layout
from dataprovider.archive.storage.protocol import Flush
from dataprovider.archive.storage.s3_limits import Allowance, Throttle
from dataprovider.buckets import Bucket
from dataprovider.content import checksums
from dataprovider.names import percent_decoded

_SMALLEST_PART = 8 * 1024**2
_MOST_PARTS = 9000  # S3 allows 10,000. This leaves a margin, as the size is only a hint.
_PARTS_AT_ONCE = 4  # So many parts of one file travel together, each on a connection of its own.
# A process keeps at most this many bytes in memory for its uploads, and as many for its downloads.
_MEMORY = 160 * 1024**2
_MOST_CUTS = 3  # A download is resumed at most this many times in a row without progress.


@dataclass
class _Download:
    """What the requests for the parts of one object share."""

    arguments: dict[str, str]
    size: int = 0  # The first reply tells this.


class S3Storage:
    def __init__(self, url: str, endpoint: str | None, connections: int = 1) -> None:
        parts = urlsplit(url)
        self._prefix = "".join(f"{part}/" for part in parts.path.split("/") if part)
        self._bucket = Bucket(
            parts.netloc,
            endpoint,
            max_pool_connections=connections,
            # The signature covers each body's Content-MD5, so no second hash of the body is needed.
            s3={"payload_signing_enabled": False},
        )
        self._s3, self._throttle = self._bucket.client, Throttle(connections)
        self._connections = connections
        self._parts_at_once = min(_PARTS_AT_ONCE, connections)
        self._for_uploads, self._for_downloads = Allowance(_MEMORY), Allowance(_MEMORY)

    def url(self, key: str) -> str:
        """Returns the object's URL. It is not percent-encoded, as other tools take it literally."""
        return f"s3://{self._bucket.name}/{self._name(key)}"

    def put(self, key: str, content: Iterable[bytes], size: int = 0) -> None:
        part_size = max(_SMALLEST_PART, size // _MOST_PARTS)
        parts = _parts(content, part_size)
        in_memory = min(size, (self._parts_at_once + 1) * part_size)
        with self._for_uploads.holding(in_memory):
            first = next(parts)
            with self._as_os_errors(key):
                if len(first) < part_size:
                    self._ask("put_object", **self._at(key), **_checked(first))
                else:
                    self._put_in_parts(key, chain([first], parts))

    replace = put

    def replace_all(self, documents: Mapping[str, bytes]) -> None:
        def put(key: str) -> None:
            self.put(key, [documents[key]], len(documents[key]))

        batches.for_each(list(documents), put, lambda _: True, self._connections)

    def _put_in_parts(self, key: str, parts: Iterable[bytes]) -> None:
        upload = self._at(key)
        upload["UploadId"] = self._ask("create_multipart_upload", **upload)["UploadId"]

        def send(numbered: tuple[int, bytes]) -> dict[str, object]:
            number, part = numbered
            reply = self._ask("upload_part", **upload, PartNumber=number, **_checked(part))
            return {"PartNumber": number, "ETag": reply["ETag"]}

        try:
            numbered = enumerate(filter(None, parts), start=1)
            done = list(batches.in_order(numbered, send, self._parts_at_once))
            self._ask("complete_multipart_upload", **upload, MultipartUpload={"Parts": done})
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
        """Yields an object's bytes from the offset `start`.

        A reader may want only the first few, so a large object begins as a single stream. Once a
        whole part of it has been read, the rest is fetched in parts that travel together.
        """
        download, position = _Download(self._at(key)), start
        with self._as_os_errors(key), closing(self._stream(download, start)) as stream:
            for chunk in stream:
                yield chunk
                position += len(chunk)
                is_long = min(position - start, download.size - position) >= _SMALLEST_PART
                if is_long and self._parts_at_once > 1:
                    wanted = self._parts_at_once * _SMALLEST_PART
                    with self._for_downloads.holding(wanted, wait=False) as has_memory:
                        if has_memory:
                            stream.close()
                            yield from self._in_parts(download, position)
                            return

    def _in_parts(self, download: _Download, start: int) -> Iterator[bytes]:
        def fetch(first: int) -> list[bytes]:
            return list(self._stream(download, first, min(first + _SMALLEST_PART, download.size)))

        starts = range(start, download.size, _SMALLEST_PART)
        with closing(batches.in_order(starts, fetch, self._parts_at_once)) as parts:
            for part in parts:
                yield from part

    def _stream(
        self, download: _Download, start: int, end: int | None = None
    ) -> Generator[bytes, None, None]:
        """Yields the bytes from `start` up to `end`, and resumes if the download is cut.

        botocore retries a request that fails, but not a response body that breaks off.
        """
        cuts = 0
        while True:
            wanted = {"Range": f"bytes={start}-{end - 1 if end else ''}"} if start else {}
            reply = self._ask("get_object", **download.arguments, **wanted)
            if not download.size:
                download.size = start + reply.get("ContentLength", 0)
                # Every further request must be answered from the very same object.
                download.arguments |= {"IfMatch": reply["ETag"]} if reply.get("ETag") else {}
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
            self._ask("head_object", **self._at(key))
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
            self._ask("delete_object", **self._at(key))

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

    def _ask(self, operation: str, **arguments: object) -> Any:
        """Sends a request about one object, within the limit on requests in flight."""
        return self._throttle.send(partial(getattr(self._s3, operation), **arguments))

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
    chunks, length = [], 0
    for chunk in content:
        chunks.append(chunk)
        if (length := length + len(chunk)) >= size:
            part, chunks, length = b"".join(chunks), [], 0
            yield part
    yield b"".join(chunks)


def _checked(body: bytes) -> dict[str, object]:
    """Returns a body with its MD5, so that the server refuses it if it is damaged on the way."""
    digest = hashlib.md5(body, usedforsecurity=False).digest()
    return {"Body": body, "ContentMD5": base64.b64encode(digest).decode()}
