"""The versions of one product that a caller may see, and how each differs from the one before."""

from contextlib import suppress
from itertools import pairwise

from sqlalchemy import select

from dataprovider.archive.care import damage
from dataprovider.archive.catalogue import catalogue
from dataprovider.archive.catalogue.search import Search
from dataprovider.archive.catalogue.sight import Sight
from dataprovider.archive.catalogue.tables import BRIEF, Damage, Holding, aips, holdings
from dataprovider.archive.record import Record
from dataprovider.errors import NotFound
from dataprovider.formats.json import Json
from dataprovider.ingest import differences
from dataprovider.oais import urn
from dataprovider.service.site import Site
from dataprovider.web import downloads
from dataprovider.web.dashboard import lists

ON_A_PAGE = 10


def seen(site: Site, uuid: str, sight: Sight | None, window: slice) -> list[Record]:
    """Returns the briefs of some of a product's live versions, the newest first."""
    visible = Search(all_versions=True, sight=sight).conditions(site.db)
    query = select(BRIEF).where(aips.c.uuid == uuid, *visible).order_by(aips.c.version.desc())
    found = site.db.rows(query.slice(window.start, window.stop))
    return [Record.from_bytes(data) for (data,) in found]


def listed(site: Site, uuid: str, sight: Sight | None, number: int, for_staff: bool) -> list[Json]:
    """Returns a page of versions. Staff also get each one's damage and its holdings."""
    records = seen(site, uuid, sight, lists.window(number, ON_A_PAGE))
    damaged = damage.by_version(site.db, uuid) if for_staff else {}
    changes = {newer.version: _changes(older, newer) for newer, older in pairwise(records)}
    return [
        {"record": record, "changes": changes.get(record.version)}
        | (checks_of(site, record, damaged) if for_staff else {})
        for record in records
    ]


def _changes(older: Record, newer: Record) -> Json:
    # A brief has only some of its files, so two briefs cannot be compared file by file.
    has_files = not (older.omitted[0] or newer.omitted[0])
    found = differences.between(older.aip, newer.aip, with_files=has_files)
    return {"since": older.version, "found": found, "has_files": has_files}


def checks_of(site: Site, record: Record, damaged: dict[int, list[Damage]]) -> Json:
    """Returns a version's damage, its holding in each storage, and when it was last intact.

    `passed` is the oldest of the storages' last good checks, or 0 if one has passed none.
    """
    uuid, version = record.number
    own = select(aips.c.id).where(aips.c.uuid == uuid, aips.c.version == version)
    held = site.db.find(select(Holding).where(holdings.c.aip.in_(own)))
    passed = min((holding.intact_at or 0 for holding in held), default=0)
    return {"damage": damaged.get(version, []), "holdings": held, "passed": passed}


def of_a_chains_product(site: Site, name: str | None) -> Json:
    """Returns the template values for the archived product that has the URN `name`.

    If that version is not in the catalogue, `record` is the newest live one. It is None if this
    site's ingest has no version at all.
    """
    uuid, _ = urn.parse(name or "") or ("", 0)
    versions = listed(site, uuid, None, 0, for_staff=True)
    record = versions[0]["record"] if versions else None
    with suppress(NotFound):
        record = catalogue.find(site.db, name, in_brief=True) if name else None
    has_preview = bool(record and downloads.preview_of(record))
    return {"record": record, "versions": versions, "has_preview": has_preview}
