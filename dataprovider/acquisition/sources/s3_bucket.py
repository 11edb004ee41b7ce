"""An S3 bucket as a server. A folder is a prefix, and is there while a key starts with it."""

import errno
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from urllib.parse import urlsplit

from botocore import UNSIGNED
from urllib3.exceptions import HTTPError

from dataprovider.acquisition.sources.connection import (
    LONGEST_CONNECT,
    Item,
    Server,
    Sort,
    outage,
    untrusted,
)
from dataprovider.buckets import Bucket
from dataprovider.config.scan_path import ScanPath
from dataprovider.content.checksums import CHUNK
from dataprovider.errors import cause


class S3Server(Server):
    def __init__(self, settings: ScanPath) -> None:
        self._endpoint = urlsplit(settings.endpoint or "https://s3.amazonaws.com")
        self._trusted = settings.certificate_of(self._endpoint.hostname or "")
        self._bucket = Bucket(
            settings.url.host,
            settings.endpoint,
            settings.profile,
            str(self._trusted) if self._trusted.exists() else None,
            connect_timeout=min(settings.timeout, LONGEST_CONNECT),
            read_timeout=settings.timeout,
            retries={"mode": "standard", "total_max_attempts": 2},
            **{"signature_version": UNSIGNED} if settings.anonymous else {},
        )
        self._s3 = self._bucket.client

    def listing(self, folder: str) -> list[Item]:
        prefix, items = f"{folder}/"[1:], []
        with self._as_os_errors(prefix):
            for page in self._bucket.pages("list_objects_v2", Prefix=prefix, Delimiter="/"):
                if page.get("IsTruncated") and not page.get("NextContinuationToken"):
                    raise outage("its listing was cut short")
                for it in page.get("CommonPrefixes", ()):
                    items.append(Item(it["Prefix"][len(prefix) : -1], Sort.FOLDER))
                for it in (it for it in page.get("Contents", ()) if it["Key"] != prefix):
                    mtime = int(it["LastModified"].timestamp())
                    items.append(Item(it["Key"][len(prefix) :], Sort.FILE, it["Size"], mtime))
        return items

    def look(self, path: str) -> Item:
        name = path.rpartition("/")[2]
        with suppress(FileNotFoundError), self._as_os_errors(path[1:]):
            if path:
                found = self._s3.head_object(**self._bucket.at(path[1:]))
                mtime = int(found["LastModified"].timestamp())
                return Item(name, Sort.FILE, found["ContentLength"], mtime)
        with self._as_os_errors(path[1:]):
            below = self._s3.list_objects_v2(
                Bucket=self._bucket.name, Prefix=f"{path}/"[1:], MaxKeys=1
            )
        if not below.get("Contents") and not below.get("CommonPrefixes"):
            raise FileNotFoundError(errno.ENOENT, "No such key")
        return Item(name, Sort.FOLDER)

    def read(self, path: str, start: int, size: int) -> Iterator[bytes]:
        part = {"Range": f"bytes={start}-"} if start else {}
        with self._as_os_errors(path[1:]):
            reply = self._s3.get_object(**self._bucket.at(path[1:]), **part)
            with closing(reply["Body"]) as body:
                while chunk := body.read(CHUNK):
                    yield chunk

    def touch(self, path: str) -> None:
        with self._as_os_errors(path[1:]):
            self._s3.put_object(**self._bucket.at(path[1:]), Body=b"")

    def make_folder(self, path: str) -> None:
        """A key needs none."""

    def rename(self, path: str, to: str) -> None:
        raise OSError(errno.ENOTSUP, "S3 has no renaming")

    def copy(self, path: str, to: str) -> None:
        with self._as_os_errors(to[1:]):
            self._s3.copy(self._bucket.at(path[1:]), self._bucket.name, to[1:])

    def remove(self, path: str, is_folder: bool) -> None:
        """A folder may have an empty object that stands for it."""
        if is_folder and self.listing(path):
            raise OSError(errno.ENOTEMPTY, "Directory not empty")
        with self._as_os_errors(path[1:]):
            self._s3.delete_object(**self._bucket.at(path[1:] + "/" * is_folder))

    def close(self) -> None:
        self._s3.close()

    @contextmanager
    def _as_os_errors(self, key: str) -> Iterator[None]:
        try:
            with self._bucket.as_os_errors(key):
                yield
        except HTTPError as error:
            raise outage(f"the connection was cut: {cause(error)}") from None
        except UnicodeError:
            raise OSError(errno.EINVAL, "S3 takes only names in UTF-8") from None
        except ConnectionError as error:
            if "CERTIFICATE_VERIFY_FAILED" not in str(error.__cause__):
                raise
            address = f"{self._endpoint.hostname}:{self._endpoint.port or 443}"
            raise untrusted(
                "it is unknown, or out of date", address, self._trusted, False
            ) from None
