"""Decides which versions a collection's `retention` takes, and whether the rule may be applied.

A rule deletes with nobody watching, so it applies only as an operator has confirmed it with
`expire`. It *waits* for another confirmation after anything that could make it take more than the
operator has seen. Confirmations are kept in the database alone, and `rebuild` drops them.
"""

import shlex
import time
from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

from sqlalchemy import Connection, func, select, union
from sqlmodel import Field

from dataprovider import clock, events
from dataprovider.archive import collections
from dataprovider.archive.catalogue.tables import Standing, Version, aips
from dataprovider.archive.record import DeletionTerms, Placement
from dataprovider.config.collection import Retention
from dataprovider.config.settings import Config
from dataprovider.db import queries
from dataprovider.db.database import Database
from dataprovider.db.queries import Condition
from dataprovider.db.rows import Rows
from dataprovider.db.schema import JsonList, TableModel, row_id
from dataprovider.formats.json import Json

MOVED_IN = "versions were moved into the collection"
_UNDELETED = "versions that it would take were undeleted"
_NEW = "it is new, or the database was rebuilt"
_SHORTER = "it is shorter than the one that was confirmed"
_JUMPED = "the clock has jumped ahead, or nothing has run for a long time"

# The time between two applications of a rule may be half its `keep`, but within these limits.
_LEAST_JUMP, _MOST_JUMP = 2 * clock.DAY, 30 * clock.DAY
_LONGEST_DEPOSIT = 3600  # A version may be committed this long after the time in its record.
_LIVE = (Standing.LATEST, Standing.OLDER)


class Confirmation(TableModel, table=True):
    """The rule that an operator has confirmed for a collection, and what has happened since."""

    __tablename__ = "confirmations"

    id: int | None = row_id()
    collection: str = Field(unique=True)
    keep: float | None = None
    versions: int | None = None
    # The collection had these placements when the rule was last applied.
    placements: tuple[str, ...] = Field(default=(), sa_type=JsonList)
    confirmed_at: float = 0
    applied_at: float = 0
    due: float = 0  # A service applies the rule again at this time.
    waits_since: float | None = None
    waits_for: str | None = None  # This says why the rule must be confirmed again.


confirmations = Rows(Confirmation)


class Rule(NamedTuple):
    """A collection's rule, with the collection as it was at one moment."""

    collection: str
    limits: Retention
    placements: list[str]
    now: float

    def takes(self) -> Condition:
        """Returns the condition for the live versions that are past a limit, held or not."""
        own, newer = aips.table.alias(), aips.table.alias()
        inside, found = select(own.c.id).where(own.c.placement.in_(self.placements)), []
        if self.limits.keep:
            is_old = own.c.stored_at <= self.now - self.limits.keep
            found.append(inside.where(own.c.standing.in_(_LIVE), is_old))
        if self.limits.versions:
            count = select(func.count()).where(
                newer.c.provider_id == own.c.provider_id,
                newer.c.version > own.c.version,
                newer.c.standing.in_(_LIVE),
            )
            is_surplus = count.scalar_subquery() >= self.limits.versions
            found.append(inside.where(own.c.standing == Standing.OLDER, is_surplus))
        is_taken: Condition = aips.c.id.in_(union(*found))
        return is_taken

    def terms_for(
        self, row: Version, versions: Sequence[Version], given: DeletionTerms
    ) -> DeletionTerms | None:
        """Returns the terms on which a version expires, or None if it stays.

        `versions` are all the rows of its product.
        """
        if row.standing not in _LIVE or row.held_since or row.placement not in self.placements:
            return None
        terms = given._replace(
            is_an_expiry=True, reason=given.reason or f"retention, {self.limits}"
        )
        if self.limits.keep and (row.stored_at or self.now) <= self.now - self.limits.keep:
            return terms
        newer = [it.version for it in versions if it.standing in _LIVE and it.version > row.version]
        if self.limits.versions and len(newer) >= self.limits.versions:
            return terms._replace(replaced_by=max(newer))
        return None


def rules(db: Database, config: Config) -> dict[str, Rule]:
    """Returns the rule of each collection that has one in chains.yaml."""
    limits = {name: own.retention for name, own in config.collections.items() if own.retention}
    now, known = time.time(), collections.placements(db, config) if limits else {}
    return {name: Rule(name, own, known[name], now) for name, own in limits.items()}


def why_it_waits(connection: Connection, rule: Rule) -> str | None:
    """Returns why a rule must be confirmed before it takes anything, or None if it need not."""
    own = confirmations.query.where(confirmations.c.collection == rule.collection)
    known = next(iter(confirmations.load(connection, own)), None)
    if known is None or not known.confirmed_at:
        return _NEW
    if known.waits_for:
        return known.waits_for
    for now, was in ((rule.limits.keep, known.keep), (rule.limits.versions, known.versions)):
        if now and (not was or now < was):
            return _SHORTER
    if keep := rule.limits.keep:
        allowed = min(max(keep / 2, _LEAST_JUMP), _MOST_JUMP)
        if rule.now - known.applied_at > allowed:
            return _JUMPED
    added = (key for key in rule.placements if key not in known.placements)
    return MOVED_IN if any(_was_moved_in(connection, key, known) for key in added) else None


def _was_moved_in(connection: Connection, key: str, known: Confirmation) -> bool:
    """Tells whether a placement that is new to a collection has brought older versions with it.

    That happens when chains.yaml gives a chain another collection. A new chain's first products
    make a new placement too, but they were put in this collection, and only just now.
    """
    oldest = select(func.min(aips.c.stored_at)).where(aips.c.placement == key)
    if (stored_at := connection.scalar(oldest.where(aips.c.standing.in_(_LIVE)))) is None:
        return False
    was_put_here = Placement.from_key(key).collection == known.collection
    return not was_put_here or stored_at < known.applied_at - _LONGEST_DEPOSIT


def begin_to_apply(db: Database, config: Config, rule: Rule) -> bool:
    """Notes that a rule is applied now, or returns False if it waits.

    It then goes on waiting even if the reason passes, except that a rule can be made longer again.
    """
    with db.write("ingest", is_private=True) as connection:
        why, own = why_it_waits(connection, rule), confirmations.c.collection == rule.collection
        with confirmations.editing(connection, own) as found:
            for known in found:
                is_the_same = (known.keep, known.versions) == (
                    rule.limits.keep,
                    rule.limits.versions,
                )
                if known.confirmed_at > config.read_at and not is_the_same:
                    why = _SHORTER  # This process has the chains.yaml from before the confirmation.
                if why is None:
                    _take_on(known, rule)
                elif why != _SHORTER and not known.waits_for:
                    known.waits_for, known.waits_since = why, rule.now
                    events.warning("retention.waits", _advice(rule.collection, why))
    return why is None


def confirm(db: Database, rule: Rule, waits_since: float | None) -> None:
    """Records that an operator has seen what the rule takes, and agrees.

    `waits_since` is from before that was worked out. If the rule has been made to wait since, the
    operator has not seen all, and it goes on waiting.
    """
    with db.write("ingest") as connection:
        _add_the_missing(connection, [rule.collection])
        with confirmations.editing(
            connection, confirmations.c.collection == rule.collection
        ) as found:
            for known in found:
                _take_on(known, rule)
                known.confirmed_at, known.due = rule.now, 0
                if known.waits_since == waits_since:
                    known.waits_for = known.waits_since = None


def _take_on(known: Confirmation, rule: Rule) -> None:
    known.keep, known.versions = rule.limits.keep, rule.limits.versions
    known.placements, known.applied_at = tuple(rule.placements), rule.now


def make_wait(connection: Connection, names: Collection[str], why: str) -> None:
    """Makes the rules of these collections wait. Call it in the transaction named `ingest`."""
    _add_the_missing(connection, names)
    own = confirmations.update().where(confirmations.c.collection.in_(names))
    connection.execute(own.values(waits_for=why, waits_since=time.time()))


def spare(
    connection: Connection, rules: Iterable[Rule], numbers: Collection[tuple[str, int]]
) -> None:
    """Makes each rule wait that would take one of these versions, which were just undeleted."""
    own = queries.among(connection, aips.c.uuid, {uuid for uuid, _ in numbers})
    for rule in rules:
        taken = connection.execute(select(aips.c.uuid, aips.c.version).where(own, rule.takes()))
        if any(tuple(number) in numbers for number in taken.all()):
            make_wait(connection, [rule.collection], _UNDELETED)


def _add_the_missing(connection: Connection, names: Collection[str]) -> None:
    missing = set(names) - set(connection.scalars(select(confirmations.c.collection)))
    confirmations.add(connection, [confirmations.new(collection=name) for name in missing])


def all_confirmations(db: Database) -> dict[str, Confirmation]:
    with db.read() as connection:
        return {own.collection: own for own in confirmations.load(connection, confirmations.query)}


def forget(db: Database, *where: Condition) -> None:
    """Drops confirmations, by default all. Their rules are then as good as new."""
    with db.write("ingest") as connection:
        connection.execute(confirmations.delete().where(*where))


def standing(db: Database, config: Config) -> list[Json]:
    """Returns the status of each rule. `waits` says why it takes nothing, and what to do."""
    found = []
    for name, rule in rules(db, config).items():
        with db.read() as connection:
            why = why_it_waits(connection, rule)
        waits = why and _advice(name, why)
        found.append({"collection": name, "rule": str(rule.limits), "waits": waits})
    return found


def _advice(name: str, why: str) -> str:
    command = shlex.join(["dataprovider", "expire", name])
    return f"The retention of {name} waits, as {why}. Confirm it with `{command}`."
