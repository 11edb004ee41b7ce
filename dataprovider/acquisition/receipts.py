"""Writes receipts: files that tell the sender what was archived, or what was rejected and why.

Each product has a receipt, and so has each rejected file that joined no product. The outbox of
notices holds only the name of the product or file. The receipt is built from the ledger at the time
of writing, so a repeat or a late retry never brings back an old verdict.
"""

import errno
import os
from collections.abc import Iterator

from dataprovider import clock, places
from dataprovider.acquisition.folders.inventory import inventory_of
from dataprovider.acquisition.ledger.entry import Entry, entries
from dataprovider.acquisition.products.product import TrackedProduct, products
from dataprovider.acquisition.sources import Sources
from dataprovider.acquisition.states import FileState, SipState
from dataprovider.batches import Stop
from dataprovider.config.settings import Config
from dataprovider.content import checksums
from dataprovider.db import queries
from dataprovider.db.database import Database
from dataprovider.errors import Problem, cause
from dataprovider.formats import json
from dataprovider.formats.json import Json
from dataprovider.names import LONGEST_NAME, as_text, below, percent_decoded
from dataprovider.notices import outbox, packages
from dataprovider.own_files import RECEIPT_ENDING
from dataprovider.sources.disk import Disk

_REJECTED_FILES = (FileState.INVALID, FileState.ERROR, FileState.SKIPPED)
_REJECTED_PRODUCTS = (
    SipState.NOT_SCHEDULED_INVALID,
    SipState.GENERATION_ERROR,
    SipState.INGESTION_FAILED,
    SipState.IGNORED,
    SipState.DISMISSED,
)
_START = b'{"status":"'  # Every receipt starts with these bytes.
_IGNORED = "An earlier version is archived, and this chain takes no new versions."


class ReceiptWriter:
    """Writes the receipts of one chain."""

    def __init__(self, db: Database, config: Config, name: str, stop: Stop) -> None:
        self._db, self._name, self._chain = db, name, config.chain(name)
        self._place = self._chain.receipts or ""
        around = [root for root in self._chain.all_roots if places.is_inside(self._place, root)]
        self._may_hold_deliveries = bool(around)
        root = self._chain.root_for_receipts or next(iter(around), None)
        self._source = Sources(config, name, stop)[root] if root else Disk("/")
        # The URL of the receipts' folder may name another user than the scan path's URL does.
        if server := self._chain.remote_paths.get(root or ""):
            self._place = server.url.server + places.path_on_its_server(self._place)

    def write(self, notice: outbox.Notice) -> None:
        """Writes the receipt that a notice asks for.

        Raises `outbox.Rejected` if only this receipt cannot be written, and Problem if no receipt
        can.
        """
        subject = json.loads(notice.data)
        try:
            if storage := self._source.storage_around(self._place):
                raise Problem(f"{storage} is a site's storage or state folder")
            if "product" in subject:
                self._write_for_product(subject["product"], notice.at)
            else:
                self._write_for_file(percent_decoded(subject["path"]), notice.at)
        except ConnectionError as error:
            raise Problem(cause(error)) from None
        except OSError as error:
            raise outbox.Rejected(as_text(cause(error))) from None

    def _write_for_file(self, path: str, at: float) -> None:
        for entry in self._entries(entries.c.path == path):
            if entry.state in _REJECTED_FILES:
                verdict = {"status": "REJECTED", "reason": self._for_the_sender(entry.error)}
                self._put(_relative(entry), verdict, at, [_described(entry)])

    def _write_for_product(self, name: str, at: float) -> None:
        with self._db.read() as connection:
            found = products.load(connection, products.query.where(products.c.name == name))
        if not found:
            return
        product, members = found[0], self._entries(entries.c.product == name)
        if product.sip_state in _REJECTED_PRODUCTS:
            reason = self._for_the_sender(product.error or product.dismissal or _IGNORED)
            verdict = {"status": "REJECTED", "product": name, "reason": reason}
            members = [entry for entry in members if entry.state == FileState.ACQUIRED]
        elif product.archived:
            urn = packages.names_of(self._name, name, product.sip_id)["urn"]
            verdict = {"status": "ARCHIVED", "product": name, "urn": urn}
            members = _archived_among(members, product)
        else:
            return
        files = [file for entry in members for file in self._files_of(entry)]
        self._put(name, verdict, at, files)
        # A file that was once rejected has a receipt of its own, which must be brought up to date.
        for entry in members:
            path = _relative(entry)
            is_current = entry.state == FileState.ACQUIRED and as_text(path) != name
            if is_current and self._source.exists(self._location_for(path)):
                self._put(path, verdict, at, files)

    def _files_of(self, entry: Entry) -> Iterator[Json]:
        if not entry.is_folder:
            yield _described(entry)
        for path, member in sorted(inventory_of(self._db, entry).members.items()):
            yield _file(f"{_relative(entry)}/{path}", member.size, member.checksum)

    def _put(self, name: str, verdict: Json, at: float, files: list[Json]) -> None:
        receipt = verdict | {"time": clock.iso(at), "files": files}
        location = self._location_for(name)
        if self._may_hold_deliveries and self._has_another_file(location):
            raise FileExistsError(errno.EEXIST, "A file that is no receipt is in the way", location)
        try:
            self._source.write(location, json.dumps(receipt) + b"\n")
        except OSError as error:
            error.filename = error.filename or location
            raise

    def _has_another_file(self, location: str) -> bool:
        """Returns True if the location holds a file that is neither empty nor a receipt."""
        if not self._source.exists(location):
            return False
        return not next(self._source.read(location), _START).startswith(_START)

    def _location_for(self, name: str) -> str:
        """Returns the location of the receipt for a product's name or a file's relative path.

        A product's name may contain anything, so each part is made safe. This keeps the receipt
        inside the receipts' folder.
        """
        *folders, last = (_as_a_name(part) for part in name.split("/"))
        return "/".join([self._place, *folders, last + RECEIPT_ENDING])

    def _entries(self, condition: queries.Condition) -> list[Entry]:
        with self._db.read() as connection:
            found = entries.load(connection, entries.query.where(condition).order_by(entries.c.id))
        return [entry for entry in found if entry.chain == self._name]

    def _for_the_sender(self, reason: str | None) -> str:
        """Removes the scan paths from a message, so that files have the sender's names."""
        for root in self._chain.all_roots:
            reason = (reason or "").replace(f"{root}/", "")
        return as_text(reason or "")


def _archived_among(members: list[Entry], product: TrackedProduct) -> list[Entry]:
    """Returns the files of the product's archived version, each once."""
    archived = set(product.archived)
    latest = {
        entry.path: entry
        for entry in sorted(members, key=lambda entry: entry.state == FileState.ACQUIRED)
        if entry.state in (FileState.ACQUIRED, FileState.SUPERSEDED)
        and not archived.isdisjoint((entry.key(False), entry.key(True)))
    }
    left_out = product.left_out_of_its_sip(latest.values()) if product.was_stored else []
    return [latest[path] for path in sorted(latest) if latest[path] not in left_out]


def _relative(entry: Entry) -> str:
    return below(entry.path, entry.root) or entry.name


def _described(entry: Entry) -> Json:
    return _file(_relative(entry), entry.real_size, None if entry.is_folder else entry.checksum)


def _file(path: str, size: int, checksum: str | None) -> Json:
    algorithm = checksums.algorithm_of(checksum) if checksum else None
    return {"path": as_text(path), "size": size, "algorithm": algorithm, "checksum": checksum}


def _as_a_name(part: str) -> str:
    """Returns the part if it can be a file's name, and otherwise a safe name with a hash in it."""
    room = LONGEST_NAME - len(RECEIPT_ENDING)
    if part not in ("", ".", "..") and "\0" not in part and len(os.fsencode(part)) <= room:
        return part
    start = os.fsencode(part.replace("\0", ""))[: room - 32].decode(errors="ignore")
    return f"{start.strip('.')}~{checksums.fingerprint(part)}"
