"""Recreates the catalogue from the storages alone. What the catalogue already has is kept."""

from collections.abc import Callable, Iterator

from sqlalchemy import Connection, select

from dataprovider import batches
from dataprovider.archive import catalogue, layout, removal
from dataprovider.archive.audit import Finding
from dataprovider.archive.layout import Place
from dataprovider.archive.record import Record
from dataprovider.archive.refusal import Refusal
from dataprovider.archive.storage.storages import Storages
from dataprovider.archive.version import Standing, aips
from dataprovider.db import queries
from dataprovider.db.database import Database
from dataprovider.errors import cause
from dataprovider.formats import json
from dataprovider.oais import geometry, urn
from dataprovider.oais.metadata import Metadata
from dataprovider.oais.package import AIP


class Rebuild:
    def __init__(
        self,
        db: Database,
        storages: Storages,
        stop: batches.Stop,
        under_way: Callable[[], set[str]],
        on_records: Callable[[list[Record]], None],
    ) -> None:
        self._under_way, self._on_records = under_way, on_records
        self._db, self._storages, self._stop = db, storages, stop
        self.added = 0
        self.unmarked: list[str] = []  # never used, unless they are not mounted

    def findings(self, progress: Callable[[], None]) -> Iterator[Finding]:
        found = []
        for name in self._storages.names:
            try:
                keys = self._storages[name].keys()
                if not self._storages.is_marked(name):
                    if self._storages.is_known(name) or any(map(layout.is_record, keys)):
                        advice = f"it has no marker. Mount it, or give --new-storage {name}."
                        yield Finding(None, name, None, "unavailable", advice)
                    else:
                        self.unmarked.append(name)
                    continue
                wanted = (key for key in keys if layout.is_record(key) or layout.is_tombstone(key))
                for batch in batches.batched(wanted):
                    self._stop.check()
                    yield from self._take(name, batch)
                    progress()
                found.append(name)
            except (Refusal, OSError) as error:
                yield Finding(None, name, None, "unavailable", cause(error))
        # Only now may they be written to: a rebuild cut short would reuse version numbers.
        for name in found:
            self._storages.remember(name)

    def _take(self, name: str, keys: list[str]) -> list[Finding]:
        unsettled, doomed = self._under_way(), removal.pending(self._db)
        findings, records, tombstones = [], [], []
        for key in keys:
            if layout.deposit_of(key) in unsettled or removal.is_among(Place(name, key), doomed):
                continue
            try:
                data = b"".join(self._storages[name].read(key))
                if layout.is_tombstone(key):
                    tombstone = json.loads(data)
                    tombstones.append((str(tombstone["providerId"]), int(tombstone["version"])))
                else:
                    records.append((_checked(data), data))
            except (ValueError, KeyError, TypeError, AttributeError, OSError) as error:
                findings.append(Finding(None, name, key, "unreadable", cause(error)[:300]))
        with self._db.write("ingest") as connection:
            findings += self._add(connection, records)
            for provider_id, version in tombstones:
                _bury(connection, provider_id, version)
            provider_ids = [record.aip["providerId"] for record, _ in records]
            catalogue.rank(connection, {*provider_ids, *(it for it, _ in tombstones)})
        self._on_records([record for record, _ in records])
        return findings

    def _add(self, connection: Connection, records: list[tuple[Record, bytes]]) -> list[Finding]:
        """A crash or an old backup can leave two records of one version. The later counts."""
        ids = queries.among(
            connection, aips.c.provider_id, [it.aip["providerId"] for it, _ in records]
        )
        query = select(*aips.c["provider_id", "version", "id", "record"]).where(ids)
        known = {(row.provider_id, row.version): row for row in connection.execute(query)}
        new: dict[tuple[str, int], tuple[Record, bytes]] = {}
        findings = []
        for record, data in sorted(records, key=lambda it: -it[0].stored_at):
            key = (record.aip["providerId"], record.aip["version"])
            row = known.get(key)
            if row and not row.record:
                continue  # it was deleted
            rival = new[key][0] if key in new else row and Record.from_bytes(row.record)
            if rival and rival.places != record.places:
                loser = min(record, rival, key=lambda it: it.stored_at)
                detail = "a later record has the same version, and is the one in the catalogue"
                findings.append(Finding(record.urn, *loser.places[0], "stray", detail))
            if row and rival and rival.stored_at < record.stored_at:
                catalogue.strike_out(connection, row.id, rival)
                connection.execute(aips.delete().where(aips.c.id == row.id))
            elif rival:
                continue
            new[key] = (record, data)
        catalogue.add(connection, [catalogue.listing_of(*it) for it in new.values()])
        self.added += len(new.keys() - known.keys())
        return findings


def _checked(data: bytes) -> Record:
    if json.loads(data)["format"] > layout.FORMAT:
        raise ValueError("its format is newer than this program")
    record = Record.from_bytes(data)
    AIP.from_json(record.aip)
    Metadata.from_json(record.metadata)
    if not urn.parse(record.urn) or any(geometry.faults(record.aip)):
        raise ValueError("its URN or its geometry is damaged")
    return record


def _bury(connection: Connection, provider_id: str, version: int) -> None:
    same = (aips.c.provider_id == provider_id, aips.c.version == version)
    row = connection.execute(select(aips.c.id, aips.c.record).where(*same)).first()
    if row is None:
        connection.execute(
            aips.table.insert().values(
                id=aips.next_id(connection),
                provider_id=provider_id,
                version=version,
                uuid=urn.uuid_of(provider_id),
                standing=Standing.DELETED,
            )
        )
    elif row.record:
        catalogue.strike_out(connection, row.id, Record.from_bytes(row.record))
