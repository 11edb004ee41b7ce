"""Works out, for each request of a deposit, which files to copy and where to."""

import os
import stat
import unicodedata

from dataprovider.archive import layout
from dataprovider.archive.errors import Code, Refusal
from dataprovider.archive.layout import Place
from dataprovider.archive.record import Record, StoredFile
from dataprovider.batches import Stop
from dataprovider.config.settings import Config
from dataprovider.content import checksums
from dataprovider.errors import BadInput
from dataprovider.formats import long_lists
from dataprovider.formats.json import Json
from dataprovider.formats.text import LARGEST_LISTING
from dataprovider.ingest import read_limits
from dataprovider.ingest.checks import Checker
from dataprovider.ingest.job import Job, Transfer
from dataprovider.names import LONGEST_NAME, as_text, below, last_part, path_of, percent_decoded
from dataprovider.oais import file_tree
from dataprovider.oais.content import locations_of, own_folder


class Planner:
    """Plans the transfers of one deposit, so that no two of its files get the same place."""

    def __init__(self, config: Config, checker: Checker, deposit: str, stop: Stop) -> None:
        self._deposit, self._stop = deposit, stop
        self._checker, self._sources = checker, checker.sources
        self._roots = [str(storage.path or storage.url) for storage in config.storages.values()]
        self._names = set(config.storages)
        # This counts the uses of each name in the deposit, by storage, store path and folded name.
        self._namesakes: dict[tuple[str, str, str], int] = {}
        # A tree is a folder of the current request's product. By storage, store path and name, this
        # holds each tree's namesake number and the folded paths that are taken inside it.
        self._trees: dict[tuple[str, str, str], tuple[int, set[str]]] = {}

    def load_referenced_sip(self, job: Job) -> None:
        """Reads and checks the SIP that the job's `ref` points at, and merges it into `job.sip`."""
        ref, trusted = job.sip["ref"], job.request.trusted
        path, status = self._sources.resolve(ref["url"], trusted)
        if status and status.st_size > LARGEST_LISTING:
            raise Refusal(Code.INVALID_REF.says(f"{path} is larger than the limit of 256 MiB."))
        algorithm = checksums.algorithm_named(ref["algorithm"]) or "MD5"
        try:
            content = checksums.verified(
                read_limits.read(path, self._stop), algorithm, ref["checksum"]
            )
            sip = long_lists.parse(b"".join(content), path)
        except checksums.Mismatch as mismatch:
            raise Refusal(Code.CHECKSUM_MISMATCH.says(f"sip.ref: {path}: {mismatch}.")) from None
        except BadInput as problem:
            raise Refusal(Code.INVALID_REF.says(str(problem))) from None
        if (
            not isinstance(sip, dict)
            or sip.get("ref")
            or sip.get("id") not in (None, job.sip["id"])
        ):
            reason = f'{path} must hold the SIP "{job.sip["id"]}" itself, with no further `ref`.'
            raise Refusal(Code.INVALID_REF.says(reason))
        job.sip = job.sip | {key: value for key, value in sip.items() if value is not None}
        del job.sip["ref"]
        if errors := self._checker.sip_errors(job.sip, job.raw_metadata, trusted):
            raise Refusal(*errors)

    def list_transfers(self, job: Job) -> None:
        """Adds a transfer to the job for each file that must be stored.

        A file that the SIP lists twice, such as a thumbnail that is also a quicklook, gets one
        transfer. A file that has only references to places outside the archive gets none.
        """
        latest = job.lineage.latest
        earlier = {file.identity: file for file in latest.files} if latest else {}
        by_identity: dict[tuple[str, str, str], Transfer] = {}
        for index, entry in enumerate(file_tree.contents_of(job.sip)):
            data_object = entry["dataObject"]
            locations = locations_of(data_object)
            urls = [location["url"] for location in locations if not location.get("storage")]
            references = [location for location in locations if location.get("storage")]
            # A reference to one of our own copies would not keep that copy from being deleted. So
            # such a file gets a transfer, which lists the copy in the new record.
            foreign = references and [
                reference for reference in references if not self._is_ours(reference, latest)
            ]
            if not urls and foreign == references:
                continue
            if foreign:
                job.references_of[index] = foreign
            algorithm = checksums.algorithm_named(data_object.get("algorithm") or "MD5") or ""
            path = file_tree.path_of_object(data_object)
            identity = (path, algorithm, data_object["checksum"].lower())
            if identity not in by_identity:
                by_identity[identity] = self._transfer(identity, urls, earlier.get(identity), job)
                job.transfers.append(by_identity[identity])
            job.transfer_of[index] = by_identity[identity]

    def _is_ours(self, location: Json, latest: Record | None) -> bool:
        """Tells whether a reference points at a copy in one of our own storages.

        The storage's name and the key count too, as a storage may have moved since the URL was
        written.
        """
        place = path_of(location["url"]) or percent_decoded(location["url"])
        if not layout.deposit_of(place):
            return False
        return (
            location["storage"] in self._names
            or any(below(place, root) for root in self._roots)
            or bool(latest and any(place.endswith(f"/{own.key}") for own in latest.all_places()))
        )

    def _transfer(
        self, identity: tuple[str, str, str], urls: list[str], earlier: StoredFile | None, job: Job
    ) -> Transfer:
        """Returns a file's transfer. `earlier` is the same file in the latest version, if any."""
        label, algorithm, checksum = identity
        filename = last_part(label)
        try:
            found = [self._sources.resolve(url, job.request.trusted) for url in urls]
        except Refusal:
            if not earlier:
                raise
            found = []  # The source is not needed, as the archive has a copy.
        at_hand = [
            (path, status.st_size)
            for path, status in found
            if status and stat.S_ISREG(status.st_mode)
        ]
        paths = [path for path, _ in at_hand or found]
        if earlier:
            source = urls[0] if urls else earlier.source
            file = StoredFile(filename, earlier.size, algorithm, checksum, source, [], earlier.path)
            return Transfer(file, paths, earlier.copies)
        if not urls:
            reason = f"{label} is not a file of this product's latest version. Give no `storage`."
            raise Refusal(Code.REFERENCE_INTO_ARCHIVE.says(reason))
        # -1 means that no source is a regular file. `_route` then finds out why.
        size = at_hand[0][1] if at_hand else -1
        inner = _exact(label, urls[0]) if "/" in label else None
        return Transfer(
            StoredFile(filename, size, algorithm, checksum, urls[0], [], inner), paths, []
        )

    def route(self, job: Job) -> None:
        """Chooses the places for each file's copies. Raises one Refusal with all the errors."""
        errors: list[str] = []
        self._trees.clear()
        for index, transfer in job.transfer_of.items():
            data_object = job.sip["properties"]["contentInformations"][index]["dataObject"]
            try:
                self._route(job, transfer, data_object)
            except Refusal as refusal:
                errors += refusal.errors
        if errors:
            raise Refusal(*errors)

    def _route(self, job: Job, transfer: Transfer, data_object: Json) -> None:
        file, data_type = transfer.file, data_object["regardsDataType"].strip().upper()
        folder = own_folder(data_object)
        if file.size < 0:
            try:
                os.close(checksums.open_regular(transfer.paths[0], os.O_NOFOLLOW)[0])
            except OSError as error:
                raise read_limits.unreadable(transfer.paths[0], error) from None
            # The file has appeared since `_transfer` looked for it.
            file.size = os.path.getsize(transfer.paths[0])
        targets = [
            target.home if folder is None else (target.plugin_business_id, folder)
            for target in job.metadata.storages
            if target.takes_type(data_type) and target.takes_size(file.size)
        ]
        if not targets:
            reason = f"no storage accepts {file.label} ({data_type}, {file.size} bytes)."
            raise Refusal(Code.NO_STORAGE.says(reason))
        path = file.path or _exact(file.filename, file.source)
        if len(os.fsencode(name := max(path.split("/"), key=len))) > LONGEST_NAME:
            raise Refusal(Code.INVALID_REQUEST.says(f"filename: {name} is over 255 bytes long."))
        for home in targets:
            if home not in transfer.wanted:
                transfer.wanted[home] = self._new_place(*home, path)

    def _new_place(self, storage: str, folder: str, path: str) -> Place:
        """Returns a place in the deposit that no other file has.

        Files with the same name get different numbers, and so different folders. The files of a
        tree share a number, except one whose path a file system could confuse with another's.
        """
        top, _, inner = path.partition("/")
        number, taken = self._trees.get((storage, folder, top), (None, set()))
        if number is None or not inner or _folded(inner) in taken:
            number = self._namesakes.get(alike := (storage, folder, _folded(top)), 0)
            self._namesakes[alike] = number + 1
        if inner:
            self._trees.setdefault((storage, folder, top), (number, taken))
            taken.add(_folded(inner))
        return Place(storage, layout.file_key(folder, self._deposit, path, number))


def _folded(name: str) -> str:
    """Returns a name without its case and Unicode form, which some file systems ignore."""
    return unicodedata.normalize("NFKD", name).casefold()


def _exact(path: str, source: str) -> str:
    """Returns a file's path with its exact bytes.

    JSON cannot hold a name that is not UTF-8, so the SIP has escapes for such bytes. The source's
    URL can hold them, so the path is taken from there if the two agree.
    """
    if "\\x" not in path:
        return path
    ending = "/".join((path_of(source) or "").split("/")[-1 - path.count("/") :])
    return ending if as_text(ending) == path else path
