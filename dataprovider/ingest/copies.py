"""Reading stored copies, and telling whether they are intact."""

from collections import deque
from collections.abc import Iterator

from dataprovider.batches import Stop
from dataprovider.content import checksums
from dataprovider.errors import cause
from dataprovider.ingest.layout import Place, StoredFile
from dataprovider.ingest.refusal import Code, Refusal
from dataprovider.ingest.storage.storages import Usable


def read(storages: Usable, place: Place, stop: Stop) -> Iterator[bytes]:
    """A copy's bytes. Its errors are Refusals, so that they are not taken for the writer's."""
    try:
        for chunk in storages[place.storage].read(place.key):
            stop.check()
            yield chunk
    except FileNotFoundError:
        raise Refusal(Code.FILE_MISSING.says(f"{place.key} is not in {place.storage}.")) from None
    except ConnectionError as error:
        raise storages.failure(place.storage, place.key, error) from None
    except OSError as error:
        raise Refusal(Code.FILE_UNREADABLE.says(f"in {place.storage}: {cause(error)}.")) from None


def verified(file: StoredFile, content: Iterator[bytes]) -> Iterator[bytes]:
    return checksums.verified(content, file.algorithm, file.checksum, file.size)


def read_through(content: Iterator[bytes]) -> None:
    deque(content, maxlen=0)


def is_intact(storages: Usable, file: StoredFile, place: Place, stop: Stop) -> bool:
    try:
        read_through(verified(file, read(storages, place, stop)))
    except (Refusal, checksums.Mismatch):
        return False
    return True
