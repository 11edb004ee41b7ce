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
    def __init__(self, config: Config, checker: Checker, deposit: str, stop: Stop) -> None:
        self._deposit, self._stop = deposit, stop
        self._checker, self._sources = checker, checker.sources
        self._roots = [str(it.path or it.url) for it in config.storages.values()]
        self._names = set(config.storages)
        self._namesakes: dict[tuple[str, str, str], int] = {}
        self._trees: dict[tuple[str, str, str], tuple[int, set[str]]] = {}  # of one request

    def load_referenced_sip(self, job: Job) -> None:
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
        """A file that a SIP lists twice, as thumbnail and as quicklook, is one transfer."""
        latest = job.lineage.latest
        earlier = {file.identity: file for file in latest.files} if latest else {}
        by_identity: dict[tuple[str, str, str], Transfer] = {}
        for index, entry in enumerate(file_tree.contents_of(job.sip)):
            data_object = entry["dataObject"]
            locations = locations_of(data_object)
            urls = [it["url"] for it in locations if not it.get("storage")]
            references = [it for it in locations if it.get("storage")]
            # A mere reference to one of our own copies would not keep that copy from being deleted.
            foreign = references and [it for it in references if not self._is_ours(it, latest)]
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
        """By storage and key: a storage may have moved since the URL was written."""
        place = path_of(location["url"]) or percent_decoded(location["url"])
        if not layout.deposit_of(place):
            return False
        return (
            location["storage"] in self._names
            or any(below(place, root) for root in self._roots)
            or any(place.endswith(f"/{it.key}") for it in (latest.all_places() if latest else ()))
        )

    def _transfer(
        self, identity: tuple[str, str, str], urls: list[str], earlier: StoredFile | None, job: Job
    ) -> Transfer:
        label, algorithm, checksum = identity
        filename = last_part(label)
        try:
            found = [self._sources.resolve(url, job.request.trusted) for url in urls]
        except Refusal:
            if not earlier:
                raise
            found = []  # the archive's own copy serves
        at_hand = [(path, it.st_size) for path, it in found if it and stat.S_ISREG(it.st_mode)]
        paths = [path for path, _ in at_hand or found]
        if earlier:
            source = urls[0] if urls else earlier.source
            file = StoredFile(filename, earlier.size, algorithm, checksum, source, [], earlier.path)
            return Transfer(file, paths, earlier.copies)
        if not urls:
            reason = f"{label} is not a file of this product's latest version. Give no `storage`."
            raise Refusal(Code.REFERENCE_INTO_ARCHIVE.says(reason))
        size = at_hand[0][1] if at_hand else -1
        inner = _exact(label, urls[0]) if "/" in label else None
        return Transfer(
            StoredFile(filename, size, algorithm, checksum, urls[0], [], inner), paths, []
        )

    def route(self, job: Job) -> None:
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
            file.size = os.path.getsize(transfer.paths[0])  # it has come this very moment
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
        """The files of a tree stay together, but for one that another could be taken for."""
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
    """Some file systems take names that differ in case or normalisation for the same."""
    return unicodedata.normalize("NFKD", name).casefold()


def _exact(path: str, source: str) -> str:
    """JSON cannot hold a name that is not UTF-8, but the source's URL can."""
    if "\\x" not in path:
        return path
    ending = "/".join((path_of(source) or "").split("/")[-1 - path.count("/") :])
    return ending if as_text(ending) == path else path
