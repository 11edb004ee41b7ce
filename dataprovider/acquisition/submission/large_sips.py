"""Keeps a SIP that is too large for a message in the work folder. The request refers to it."""

import os
import shutil
from contextlib import suppress
from pathlib import Path

from dataprovider.config.settings import Config
from dataprovider.content.checksums import checksum_of, fingerprint
from dataprovider.errors import Problem, cause
from dataprovider.formats import json, long_lists
from dataprovider.formats.json import Json
from dataprovider.formats.text import LARGEST_DOCUMENT, LARGEST_LISTING
from dataprovider.names import below, file_url, path_of

LARGEST_INLINE = LARGEST_DOCUMENT - 64 * 1024  # This leaves room for the rest of the request.


def by_reference(config: Config, product: str, sip: Json, body: bytes) -> bytes:
    """Writes the SIP to the work folder, and returns a small SIP whose `ref` points to that file.

    Raises Problem unless the ingest is our own and the SIP has a long list of files.
    """
    is_long = isinstance(json.member(sip, "properties", "contentInformations"), json.LongList)
    if not (config.ingest.embedded and is_long):
        raise Problem("its SIP is over the limit of 16 MiB")
    if len(body) > LARGEST_LISTING:
        raise Problem("its SIP is over the limit of 256 MiB")
    checksum = checksum_of([body])
    path = config.work_dir / "sips" / fingerprint(product) / f"{checksum}.json"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.with_suffix(".part").open("wb") as stream:
            stream.write(body)
            stream.flush()
            os.fsync(stream.fileno())
        path.with_suffix(".part").replace(path)
    except OSError as error:
        raise Problem(f"its SIP cannot be written to the work folder: {cause(error)}") from None
    names = {key: sip[key] for key in ("type", "id", "ipType") if key in sip}
    reference = {"url": file_url(str(path)), "checksum": checksum, "algorithm": "MD5"}
    return json.dumps(names | {"ref": reference})


def whole(config: Config, body: bytes) -> Json:
    """Parses a SIP, and follows its `ref` if that points to a large SIP in the work folder.

    Any other `ref`, such as one that a sender wrote, is not followed.
    """
    sip: Json = long_lists.loads(body)
    path = path_of(json.member(sip, "ref", "url") or "")
    if path and below(os.path.normpath(path), str(config.work_dir / "sips")):
        with suppress(OSError, ValueError):  # The ingest will report what is wrong with the file.
            sip = long_lists.loads(Path(path).read_bytes())
    return sip


def are_any_waiting(config: Config) -> bool:
    with suppress(OSError):
        return bool(os.listdir(config.work_dir / "sips"))
    return False


def discard(config: Config, product: str) -> None:
    shutil.rmtree(config.work_dir / "sips" / fingerprint(product), ignore_errors=True)
