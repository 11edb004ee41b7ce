"""Works out, for each request of a deposit, which files to copy and where to."""

import os
import stat
import unicodedata

from dataprovider.batches import Stop
from dataprovider.content import checksums
from dataprovider.errors import BadInput
from dataprovider.formats import json
from dataprovider.formats.text import LARGEST_DOCUMENT
from dataprovider.ingest import layout, sources
from dataprovider.ingest.checks import Checker
from dataprovider.ingest.job import Job, Transfer
from dataprovider.ingest.layout import Place, StoredFile
from dataprovider.ingest.refusal import Code, Refusal
from dataprovider.names import as_text, last_part, path_of
from dataprovider.oais.content import locations_of


class Planner:
    def __init__(self, checker: Checker, deposit: str, stop: Stop) -> None:
        self._deposit, self._stop = deposit, stop
        self._checker, self._sources = checker, checker.sources
        self._namesakes: dict[tuple[str, str, str], int] = {}

    def load_referenced_sip(self, job: Job) -> None:
        ref, trusted = job.sip["ref"], job.request.trusted
        path, status = self._sources.resolve(ref["url"], trusted)
        if status and status.st_size > LARGEST_DOCUMENT:
            raise Refusal(Code.INVALID_REF.says(f"{path} is larger than the limit of 16 MiB."))
        algorithm = checksums.algorithm_named(ref["algorithm"]) or "MD5"
        try:
            content = checksums.verified(sources.read(path, self._stop), algorithm, ref["checksum"])
            sip = json.parse(b"".join(content), path)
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
        for index, entry in enumerate(json.items(job.sip, "properties", "contentInformations")):
            data_object = entry["dataObject"]
            if urls := [it["url"] for it in locations_of(data_object) if not it.get("storage")]:
                algorithm = checksums.algorithm_named(data_object.get("algorithm") or "MD5") or ""
                checksum = data_object["checksum"].lower()
                file = StoredFile(data_object["filename"], -1, algorithm, checksum, urls[0], [])
                if file.identity not in by_identity:
                    transfer = self._transfer(file, urls, earlier.get(file.identity), job)
                    job.transfers.append(transfer)
                    by_identity[file.identity] = transfer
                job.transfer_of[index] = by_identity[file.identity]

    def _transfer(
        self, file: StoredFile, urls: list[str], earlier: StoredFile | None, job: Job
    ) -> Transfer:
        found = [self._sources.resolve(url, job.request.trusted) for url in urls]
        at_hand = [(path, it.st_size) for path, it in found if it and stat.S_ISREG(it.st_mode)]
        if earlier:
            file.size = earlier.size
        elif at_hand:
            file.size = at_hand[0][1]
        paths = [path for path, _ in at_hand or found]
        return Transfer(file, paths, earlier.copies if earlier else [])

    def route(self, job: Job) -> None:
        errors: list[str] = []
        for index, transfer in job.transfer_of.items():
            data_object = job.sip["properties"]["contentInformations"][index]["dataObject"]
            try:
                self._route(job, transfer, data_object["regardsDataType"].strip().upper())
            except Refusal as refusal:
                errors += refusal.errors
        if errors:
            raise Refusal(*errors)

    def _route(self, job: Job, transfer: Transfer, data_type: str) -> None:
        file = transfer.file
        if file.size < 0:
            try:
                os.close(checksums.open_regular(transfer.paths[0], os.O_NOFOLLOW)[0])
            except OSError as error:
                raise sources.unreadable(transfer.paths[0], error) from None
            file.size = os.path.getsize(transfer.paths[0])  # it has come this very moment
        targets = [
            target.home
            for target in job.metadata.storages
            if target.takes_type(data_type) and target.takes_size(file.size)
        ]
        if not targets:
            reason = f"no storage accepts {file.filename} ({data_type}, {file.size} bytes)."
            raise Refusal(Code.NO_STORAGE.says(reason))
        name = _exact_name(file)
        for home in targets:
            if home not in transfer.wanted:
                transfer.wanted[home] = self._new_place(*home, name)

    def _new_place(self, storage: str, folder: str, name: str) -> Place:
        # Some file systems take names that differ in case or normalisation for the same.
        alike = (storage, folder, unicodedata.normalize("NFKD", name).casefold())
        namesakes = self._namesakes.get(alike, 0)
        self._namesakes[alike] = namesakes + 1
        return Place(storage, layout.file_key(folder, self._deposit, name, namesakes))


def _exact_name(file: StoredFile) -> str:
    """JSON cannot hold a name that is not UTF-8, but the source's URL can."""
    if "\\x" not in file.filename:
        return file.filename
    name = last_part(path_of(file.source) or "")
    return name if as_text(name) == file.filename else file.filename
