"""Applies the rules of `retention` that are confirmed, for a service or at the end of a run."""

import time
from collections import defaultdict
from contextlib import suppress

from sqlalchemy import select

from dataprovider import events
from dataprovider.archive import history, retention
from dataprovider.archive.catalogue import catalogue
from dataprovider.archive.catalogue.tables import Standing, Version, aips
from dataprovider.archive.deletion.queue import Withdrawal
from dataprovider.archive.record import DeletionTerms, Record
from dataprovider.archive.retention import Rule, confirmations
from dataprovider.batches import Stop
from dataprovider.db import queries
from dataprovider.errors import Unavailable
from dataprovider.ingest import deletion
from dataprovider.service import needed_files
from dataprovider.service.site import Site

_REST = 10  # A service applies a rule this often, in seconds, and so notices a jump of the clock.


def next_due(site: Site) -> float | None:
    """Returns when a rule is next to be applied, or None if none was ever confirmed."""
    dues = [known.due for known in retention.all_confirmations(site.db).values()]
    # A time that is further ahead than the rest shows that the clock has been set back.
    return min((due if due <= time.time() + _REST else 0 for due in dues), default=None)


def apply_the_confirmed(site: Site, stop: Stop) -> int:
    """Deletes the versions that the confirmed rules take. Returns how many there were."""
    db, config, count = site.db, site.config, 0
    if not (known := retention.all_confirmations(db)):
        return 0
    site.ownership.require_current()
    rules = retention.rules(db, config)
    for name in known.keys() - rules.keys():
        # If the rule comes back, it is new. But this process may have an older chains.yaml.
        is_older = confirmations.c.confirmed_at <= config.read_at
        retention.forget(db, confirmations.c.collection == name, is_older)
    with db.write(is_private=True) as connection:
        connection.execute(confirmations.update().values(due=time.time() + _REST))
    for rule in rules.values():
        if retention.begin_to_apply(db, config, rule) and (taken := _apply(site, rule, stop)):
            events.info("retention.applied", f"Expired {taken:,} of {rule.collection}.")
            count += taken
    return count


def _apply(site: Site, rule: Rule, stop: Stop) -> int:
    taken = select(aips.c.id, aips.c.uuid).where(rule.takes(), aips.c.held_since.is_(None))
    count = 0
    for page in queries.pages(site.db, taken, aips.c.id):
        with site.db.read() as connection:
            parts = catalogue.in_batches(connection, {uuid for _, uuid in page})
        for uuids in parts:
            stop.check()
            count += _expire(site, rule, uuids)
    return count


def _expire(site: Site, rule: Rule, uuids: list[str]) -> int:
    """Deletes what the rule takes of these products. One that is busy is left for the next time."""
    with site.db.read() as connection:
        as_read = catalogue.rows_of(connection, uuids)
    wanted = _withdrawals(site, rule, list(as_read.values()))
    latest = [record for row, record, _ in wanted if row.standing == Standing.LATEST]
    needed = needed_files.objections(site, latest)
    with site.db.write("ingest") as connection:
        if retention.why_it_waits(connection, rule):
            return 0
        now = catalogue.rows_of(connection, uuids)
        changed = {row.provider_id for number, row in now.items() if row != as_read.get(number)}
        busy = deletion.being_stored(site.db, connection, {it.row.provider_id for it in wanted})
        left_alone = {*needed, *changed, *busy}
        wanted = [it for it in wanted if it.row.provider_id not in left_alone]
        deletion.delete(connection, site.config, wanted)
    return len(wanted)


def _withdrawals(site: Site, rule: Rule, rows: list[Version]) -> list[Withdrawal]:
    """Returns the versions among these that the rule takes, and whose deletion can be recorded."""
    given = DeletionTerms(site.config.keep_deleted, history.the_service("retention"))
    storages, by_product, found = site.ownership.confirmed(), defaultdict(list), []
    for row in rows:
        by_product[row.uuid].append(row)
    for row in rows:
        if terms := rule.terms_for(row, by_product[row.uuid], given):
            record = Record.from_bytes(row.record or b"")
            with suppress(Unavailable):
                deletion.require_a_storage(storages, record.storages)
                found.append(Withdrawal(row, record, terms))
    return found
