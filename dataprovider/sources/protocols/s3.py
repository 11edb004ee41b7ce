"""A connection to an S3 bucket. A folder is a prefix, and exists while a key starts with it."""

import errno
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from typing import Any
from urllib.parse import urlencode, urlsplit

from botocore import UNSIGNED
from urllib3.exceptions import HTTPError

from dataprovider.buckets import Bucket
from dataprovider.content.checksums import CHUNK
from dataprovider.errors import cause
from dataprovider.names import last_part
from dataprovider.sources.protocols import s3_keys, tls
from dataprovider.sources.protocols.connection import (
    LONGEST_CONNECT,
    Connection,
    absence,
    file_item,
    outage,
)
from dataprovider.sources.protocols.s3_keys import key_of, prefix_of
from dataprovider.sources.scan_path import ScanPath
from dataprovider.sources.source import Item, Sort

_HADOOP_FOLDER = "_$folder$"
_KEPT_BY_A_COPY = (
    *("StorageClass", "Metadata", "ContentType", "ContentEncoding", "ContentLanguage"),
    *("ContentDisposition", "CacheControl"),
)


class S3Connection(Connection):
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
        prefix, folders, objects = prefix_of(folder), set[str](), []
        with self._as_os_errors(prefix):
            for page in self._bucket.pages("list_objects_v2", Prefix=prefix, Delimiter="/"):
                if page.get("IsTruncated") and not page.get("NextContinuationToken"):
                    raise outage("its listing was cut short")
                folders |= {
                    common["Prefix"][len(prefix) : -1] for common in page.get("CommonPrefixes", ())
                }
                objects += page.get("Contents", ())
        items = [Item(s3_keys.folder_name(part), Sort.FOLDER) for part in sorted(folders)]
        for found in objects:
            part = found["Key"][len(prefix) :]
            # Tools represent the folder `a` by an empty object named `a/`, `a` or `a_$folder$`.
            may_be_a_placeholder = not part or part in folders or part.endswith(_HADOOP_FOLDER)
            if found["Size"] or not may_be_a_placeholder:
                name = s3_keys.file_name(part, is_also_a_prefix=part in folders)
                items.append(file_item(name, found["Size"], _seconds(found)))
        return items

    def look(self, path: str) -> Item:
        found = self._head(key_of(path)) if path else None
        if not (found and found["ContentLength"]) and self._has_keys_below(path):
            return Item(last_part(path), Sort.FOLDER)
        if not found:
            raise absence()
        return file_item(last_part(path), found["ContentLength"], _seconds(found))

    def has_file(self, path: str) -> bool:
        return self._head(key_of(path)) is not None

    def read(self, path: str, start: int, expected: int) -> Iterator[bytes]:
        part = {"Range": f"bytes={start}-"} if start else {}
        try:
            with self._as_os_errors(key := key_of(path)):
                reply = self._s3.get_object(**self._bucket.at(key), **part)
                with closing(reply["Body"]) as body:
                    while chunk := body.read(CHUNK):
                        yield chunk
        except OSError as error:
            # ERANGE only means that the object ends before `start`.
            if error.errno != errno.ERANGE:
                raise

    def write(self, path: str, content: bytes) -> None:
        with self._as_os_errors(key := key_of(path)):
            self._s3.put_object(**self._bucket.at(key), Body=content)

    def copy(self, path: str, to: str) -> None:
        """Copies an object with its metadata, tags and storage class.

        These are read and passed on explicitly, since S3 does not always carry them over by itself.
        """
        if not (found := self._head(key := key_of(path))):
            raise absence()
        kept = {name: found[name] for name in _KEPT_BY_A_COPY if found.get(name)}
        kept["MetadataDirective"] = "REPLACE"  # Otherwise a multipart copy has no metadata.
        if tags := self._tags_of(key):
            kept["Tagging"] = urlencode([(tag["Key"], tag["Value"]) for tag in tags])
            kept["TaggingDirective"] = "REPLACE"
        with self._as_os_errors(key):
            self._s3.copy(self._bucket.at(key), self._bucket.name, key_of(to), ExtraArgs=kept)

    def remove(self, path: str, is_folder: bool) -> None:
        if not is_folder:
            self._delete(key_of(path))
        elif self.listing(path):
            raise OSError(errno.ENOTEMPTY, "Directory not empty")
        else:
            prefix = prefix_of(path)
            for placeholder in (prefix, prefix[:-1] + _HADOOP_FOLDER):
                self._delete_if_empty(placeholder)

    def prune(self, folders: list[str]) -> None:
        """Removes the empty object `a` that stands for a folder `a/`, once no key is below it.

        Such an object would otherwise be taken for a file.
        """
        for folder in folders:
            if self._has_keys_below(folder):
                return
            self._delete_if_empty(prefix_of(folder)[:-1])

    def close(self) -> None:
        self._s3.close()

    def _head(self, key: str) -> dict[str, Any] | None:
        """Returns the metadata of an object, or None if there is no such key."""
        with suppress(FileNotFoundError), self._as_os_errors(key):
            return dict(self._s3.head_object(**self._bucket.at(key)))
        return None

    def _tags_of(self, key: str) -> list[dict[str, str]]:
        try:
            with self._as_os_errors(key):
                return list(self._s3.get_object_tagging(**self._bucket.at(key))["TagSet"])
        except OSError as error:
            if isinstance(error, PermissionError) or error.errno == errno.ENOTSUP:
                return []  # This user may not see tags, or the server has none.
            raise

    def _has_keys_below(self, folder: str) -> bool:
        with self._as_os_errors(prefix := prefix_of(folder)):
            below = self._s3.list_objects_v2(Bucket=self._bucket.name, Prefix=prefix, MaxKeys=1)
        return bool(below.get("Contents") or below.get("CommonPrefixes"))

    def _delete_if_empty(self, key: str) -> None:
        if key and (found := self._head(key)) and not found["ContentLength"]:
            self._delete(key)

    def _delete(self, key: str) -> None:
        with self._as_os_errors(key):
            self._s3.delete_object(**self._bucket.at(key))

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
            raise tls.untrusted("it is unknown, or out of date", address, self._trusted) from None


def _seconds(found: dict[str, Any]) -> int:
    return int(found["LastModified"].timestamp())
