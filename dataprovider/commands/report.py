"""`report`: what was stored, deleted and downloaded, and how well the archive is cared for."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import datetime

from sqlalchemy import BigInteger, cast, func, select

from dataprovider.acquisition.coverage import gaps
from dataprovider.archive import collections, history
from dataprovider.archive.catalogue.tables import aips
from dataprovider.archive.history import Premis
from dataprovider.archive.record import Deletion, Placement
from dataprovider.db import queries
from dataprovider.formats.json import Json
from dataprovider.service import activity, downloads, health, status
from dataprovider.service.downloads import QUARTER
from dataprovider.service.site import Site

FIGURES = ("versions", "bytes", "deleted", "downloads", "deletedBytes", "downloadedBytes")
_UNKNOWN = "(unknown)"  # Storage format 1 kept nothing of a deleted version but its number.


@dataclass
class Deletions:
    """The versions of a collection that one actor deleted on one day, for one reason."""

    day: str
    collection: str
    how: str
    actor: str
    reason: str
    count: int = 0
    size: int = 0
    examples: list[str] = field(default_factory=list)


class Report:
    """The report on a span of time. Days and months are those of the site's time zone."""

    def __init__(self, site: Site, after: float | None, before: float | None) -> None:
        site.require_ingest()
        self.site, self.after, self.before = site, after, before

    def months(self) -> list[Json]:
        """Returns a row for each collection and month in which anything happened.

        `versions` and `bytes` count all that was stored in the month, even if it is deleted now.
        """
        figures = defaultdict[tuple[str, str], Counter[str]](Counter)
        for keys, found in (
            (("versions", "bytes"), self._versions_by(aips.c.stored_at)),
            (("deleted", "deletedBytes"), self._versions_by(aips.c.deleted_at)),
            (("downloads", "downloadedBytes"), self._downloads()),
        ):
            for collection, quarter, *values in found:
                month = self._day_of(quarter * QUARTER)[:7]
                figures[collection, month].update(dict(zip(keys, values, strict=True)))
        return [
            {"collection": collection, "month": month} | {key: own[key] for key in FIGURES}
            for (collection, month), own in sorted(figures.items())
        ]

    def _versions_by(self, time: queries.AnyColumn) -> Iterator[tuple[str, int, int, int]]:
        """Yields a collection, a quarter of an hour, and the count and size of its versions."""
        # A cast rounds down on SQLite, which may lack `floor`, and to the nearest on PostgreSQL.
        quarters = time / QUARTER if self.site.db.is_sqlite else func.floor(time / QUARTER)
        quarter = cast(quarters, BigInteger).label("quarter")
        query = select(aips.c.placement, quarter, func.count(), func.sum(aips.c.size))
        query = query.where(time > 0, *self._within(time)).group_by(aips.c.placement, "quarter")
        for key, number, count, size in self.site.db.rows(query):
            yield self._collection_of(key), number, count, int(size or 0)

    def _downloads(self) -> Iterator[tuple[str, int, int, int]]:
        counts = downloads.counts
        query = counts.query.where(*self._within(counts.c.quarter * float(QUARTER)))
        for name, quarter, count, size in self.site.db.rows(query):
            yield self.site.config.collection_now(name), quarter, count, size

    def storages(self) -> list[Json]:
        """Returns each storage's status now, and the damage found and repaired in the span."""
        events = history.events.c
        query = select(events.storage, events.event, events.outcome, func.count())
        query = query.where(events.storage.is_not(None), *self._within(events.at))
        found = self.site.db.rows(query.group_by(events.storage, events.event, events.outcome))
        counts = Counter({(name, event, outcome): count for name, event, outcome, count in found})
        return [
            own
            | {"found": counts[own["storage"], Premis.FIXITY_CHECK, history.FAILURE]}
            | {"repaired": counts[own["storage"], Premis.RECOVERY, history.SUCCESS]}
            for own in status.of_storages(self.site, status.Counting(self.site))
        ]

    def verifications(self) -> list[Json]:
        """Returns the later ones too, since a check is usually made just before the report."""
        return list(activity.listed(self.site.db, self.after, actions=["verify"]))

    def gaps(self) -> list[Json]:
        """Returns the open and the accepted gaps that reach into the span."""
        site = self.site
        health.review_gaps(site)
        return [
            gap.to_json(name) | {"collection": site.config.collection_fed_by(name)}
            for name, chain in site.config.chains.items()
            if chain.expect
            for gap in gaps.open_or_accepted(site.db, site.config, site.chain_state(name))
            if (self.after is None or gap.end > self.after)
            and (self.before is None or gap.start < self.before)
        ]

    def deletions(self) -> list[Deletions]:
        found: dict[tuple[str, ...], Deletions] = {}
        query = select(*aips.c["id", "placement", "size", "deletion"])
        query = query.where(aips.c.deleted_at > 0, *self._within(aips.c.deleted_at))
        for page in queries.pages(self.site.db, query, aips.c.id):
            for _, placement, size, data in page:
                told = Deletion.from_bytes(data)
                how = "expired" if told.expired else "replaced" if told.replaced_by else "deleted"
                day, collection = self._day_of(told.deleted_at), self._collection_of(placement)
                key = day, collection, how, told.actor or "", told.reason or ""
                group = found.setdefault(key, Deletions(*key))
                group.count, group.size = group.count + 1, group.size + (size or 0)
                if len(group.examples) < 3:
                    group.examples.append(f"{told.provider_id} V{told.version}")
        return [found[key] for key in sorted(found)]

    def _within(self, time: queries.AnyColumn) -> list[queries.Condition]:
        where = [] if self.after is None else [time >= self.after]
        return where if self.before is None else [*where, time < self.before]

    def _day_of(self, moment: float) -> str:
        return datetime.fromtimestamp(moment, self.site.config.timezone).date().isoformat()

    def _collection_of(self, placement: str | None) -> str:
        if placement is None:
            return _UNKNOWN
        return collections.name_for(self.site.config, Placement.from_key(placement))
