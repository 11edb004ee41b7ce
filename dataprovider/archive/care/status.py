"""Reports how much each storage holds, how much of that has been checked, and any faults.

A *holding* is a row for the part of one version that one storage has. Some queries use
`holdings.c.storage + ""`. The empty string keeps the database from using the index on the storage.
"""

import shutil
import time
from collections import Counter, defaultdict
from contextlib import suppress

from sqlalchemy import case, func, select, true

from dataprovider import clock
from dataprovider.archive import write_back
from dataprovider.archive.care.audit import overdue_before
from dataprovider.archive.catalogue.catalogue import IS_LIVE
from dataprovider.archive.catalogue.tables import Version, aips, damages, holdings
from dataprovider.archive.deletion import queue
from dataprovider.archive.errors import Refusal
from dataprovider.archive.storage.storages import Storages
from dataprovider.config.settings import AuditSettings, Config
from dataprovider.db import queries
from dataprovider.db.database import Database
from dataprovider.formats.json import Json
from dataprovider.oais.vocabulary import DataType


def counts(db: Database, config: Config) -> Json:
    """Returns each storage's totals, and how many versions of each chain lack a copy in it.

    This reads a whole table, and so takes time in a large archive.
    """
    now, storage = time.time(), holdings.c.storage + ""
    audited = {name: settings.audit for name, settings in config.storages.items() if settings.audit}
    limits = [(storage == name, overdue_before(audit, now)) for name, audit in audited.items()]
    is_late = holdings.c.seen_at < (case(*limits, else_=0) if limits else 0)
    figures = {
        "aips": func.count(),
        "size": func.sum(holdings.c.size),
        "overdue": func.count().filter(is_late),
        "offline": func.count().filter(holdings.c.is_offline),
        "neverChecked": func.count() - func.count(holdings.c.intact_at),
    }
    totals: dict[str, Counter[str]] = defaultdict(Counter)
    held: dict[str, Counter[str]] = defaultdict(Counter)
    query = select(storage, holdings.c.owner, *figures.values()).group_by(storage, holdings.c.owner)
    for name, owner, *values in db.rows(query):
        totals[name].update(dict(zip(figures, map(int, values), strict=True)))
        held[config.name_now(owner)][name] += values[0]
    for name in totals.keys() - config.storages.keys():
        others = config.storages.keys() - Storages(db, config).retired()
        totals[name]["unsafe"] = _with_no_other_copy(db, name, list(others))
    lacking = {name: _lacking(db, config, name, held[name]) for name in config.chains}
    return {"totals": totals, "lacking": lacking}


def held_in(config: Config, name: str, which: str) -> list[queries.Condition]:
    """Returns the conditions for the holdings behind one of a storage's counts.

    `which` is "offline", "never checked" or "overdue". Any other word chooses all the storage's
    holdings.
    """
    audit = settings.audit if (settings := config.storages.get(name)) else None
    overdue = overdue_before(audit, time.time()) if audit else 0
    narrower: dict[str, queries.Condition] = {
        "offline": holdings.c.is_offline,
        "never checked": holdings.c.intact_at.is_(None),
        "overdue": holdings.c.seen_at < overdue,
    }
    return [holdings.c.storage + "" == name, narrower.get(which, true())]


def has_no_copy_in(name: str) -> queries.Condition:
    own = select(holdings.c.aip).where(holdings.c.aip == aips.c.id, holdings.c.storage == name)
    return ~own.exists()


def _with_no_other_copy(db: Database, name: str, others: list[str]) -> int:
    """Counts the live and kept versions in a storage that are not safe in one of `others`."""
    other = holdings.table.alias()
    is_safe = select(other.c.aip).where(
        other.c.aip == holdings.c.aip, other.c.storage.in_(others), other.c.is_whole
    )
    live = db.scalar(select(func.count()).where(holdings.c.storage == name, ~is_safe.exists()))
    kept_in = (set(record.storages) for record in queue.all_kept(db))
    return int(live) + sum(name in storages and storages.isdisjoint(others) for storages in kept_in)


def _lacking(db: Database, config: Config, name: str, held: Counter[str]) -> dict[str, int]:
    """Returns how many of a chain's live versions are missing from each of its storages.

    A storage that takes no records is left out, because it may rightly have nothing of a product.
    """
    wanted = [
        target["pluginBusinessId"]
        for target in config.targets_of(name)
        if DataType.AIP in (target["targetTypes"] or [DataType.AIP])
    ]
    if held.keys() <= set(wanted[:1]) and len(wanted) <= 1:
        return {}
    total = queries.count(db, Version, aips.c.owner.in_(config.names_of(name)), IS_LIVE)
    return {storage: total - held[storage] for storage in wanted if total > held[storage]}


def of_storages(db: Database, config: Config, totals: dict[str, Counter[str]]) -> list[Json]:
    """Returns the status of each storage, given the totals from `counts`.

    The configured storages come first, and then any that has left chains.yaml and still holds
    something.
    """
    by_storage = select(damages.c.storage, func.count(damages.c.key.distinct())).group_by(
        damages.c.storage
    )
    damaged = {name: count for name, count in db.rows(by_storage)}
    troubles, found = (
        {name: schedule.trouble for name, schedule in write_back.states(db).items()},
        [],
    )
    retired = Storages(db, config).closed()
    for name in dict.fromkeys([*config.storages, *totals]):
        settings, own = config.storages.get(name), totals.get(name, Counter())
        audit = settings.audit if settings else None
        found.append(
            {
                "storage": name,
                "configured": settings is not None,
                "retired": name in retired,
                "place": settings and str(settings.path or settings.url),
                **{key: own[key] for key in ("aips", "size", "offline", "neverChecked", "unsafe")},
                "damaged": damaged.get(name, 0),
                "auditEvery": audit and audit.every,
                "checkedInPeriod": own["aips"] - own["overdue"] if audit else None,
                "auditBehind": audit and _why_behind(audit, own),
                "error": troubles.get(name) if settings else _why_missed(name, own),
            }
        )
    return found


def _why_missed(name: str, own: Counter[str]) -> str:
    start = f"{name} has left chains.yaml, and the catalogue lists AIPs in it: {own['aips']:,}."
    if own["unsafe"]:
        return f"{start} Only there: {own['unsafe']:,}. Put it back, and `replicate` them."
    return f"{start} All are elsewhere too, so run `dataprovider retire {name}`."


def _why_behind(audit: AuditSettings, own: Counter[str]) -> str | None:
    every = clock.duration_text(audit.every)
    if audit.rate and own["size"] / audit.rate > audit.every:
        needed = clock.duration_text(own["size"] / audit.rate)
        return f"At its `rate`, a round takes {needed}, and `every` is {every}. Raise one of them."
    if own["overdue"]:
        return (
            f"AIPs not checked within {every}: {own['overdue']:,}. `serve` or `verify` does that."
        )
    return None


def kept(db: Database) -> Json:
    """Returns the count and size of the deleted versions that can still be undeleted."""
    totals = select(func.count(), func.sum(aips.c.kept_size)).where(aips.c.kept_until.is_not(None))
    ((count, size),) = db.rows(totals)
    return {"keptDeleted": count, "keptDeletedSize": int(size or 0)}


def look_at(storages: Storages, config: Config, name: str) -> Json:
    """Returns a storage's free space, or why it is unavailable.

    This asks the storage itself, and so may hang.
    """
    found: Json = {"free": None, "unavailable": None}
    if name in storages.closed():
        return found
    try:
        storages.check(name)
    except Refusal as refusal:
        return found | {"unavailable": str(refusal)}
    if path := config.storages[name].path:
        with suppress(OSError):
            found["free"] = shutil.disk_usage(
                next(folder for folder in (path, *path.parents) if folder.exists())
            ).free
    return found
