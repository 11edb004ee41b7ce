"""`delete`: withdraws versions, purges those that are kept, and rolls a campaign back."""

import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import Any, NamedTuple

from sqlalchemy import Connection, Row, and_, or_, select

from dataprovider import clock
from dataprovider.archive import write_back
from dataprovider.archive.catalogue import catalogue
from dataprovider.archive.catalogue.catalogue import IS_LIVE
from dataprovider.archive.catalogue.search import Among, Search
from dataprovider.archive.catalogue.tables import NEVER, Standing, Version, aips
from dataprovider.archive.deletion import queue, remove
from dataprovider.archive.deletion.queue import Withdrawal
from dataprovider.archive.record import Deletion, DeletionTerms
from dataprovider.batches import Stop
from dataprovider.commands import undelete
from dataprovider.commands.change import Change, Chosen, Outcome, Warn
from dataprovider.commands.selection import Selection
from dataprovider.config.recipient import NoticeType
from dataprovider.db.queries import Condition
from dataprovider.errors import BadInput, Busy, Problem
from dataprovider.ingest import deletion
from dataprovider.ingest.deletion import Comeback
from dataprovider.names import counted, first_few
from dataprovider.service import needed_files, tasks
from dataprovider.service.callers import Caller
from dataprovider.service.site import Site
from dataprovider.service.tasks import Task

_older = aips.table.alias()
_OF_ACCESS = ("placement", "released_at")  # These columns decide who may see a version.


class Plan(NamedTuple):
    withdrawal: Withdrawal
    is_a_purge: bool  # The version is deleted already, and its files are to go now.
    comebacks: list[Comeback]


class Delete(Change[Plan]):
    action, participle = "delete", "deleted"
    notice_type = NoticeType.PRODUCT_DELETED

    def __init__(
        self,
        site: Site,
        selection: Selection,
        caller: Caller,
        reason: str | None,
        stop: Stop,
        purges: bool = False,
        rolls_back: bool = False,
    ) -> None:
        super().__init__(site, selection, caller, reason, stop)
        self._purges, self._rolls_back = purges, rolls_back
        self.terms = DeletionTerms(
            0 if purges else site.config.keep_deleted, self.actor, self.reason
        )
        self._touched: set[str] = set()  # The deleted versions were in these storages.

    @property
    def options(self) -> str:
        return " ".join(["--purge"] * self._purges + ["--roll-back"] * self._rolls_back)

    def question(self, what: str) -> str:
        verb = "Roll back" if self._rolls_back else self.action.capitalize()
        if keep := self.terms.keep:
            return f"{verb} {what}? That can be undeleted for {clock.duration_text(keep)}."
        return f"{verb} {what} for good?"

    def remarks(self) -> Iterator[str]:
        yield from super().remarks()
        if not self.terms.keep:
            yield "What is deleted now cannot be undeleted."
        if (held := self.worklist.contents(aips.c.held_since.is_not(None))).versions:
            yield f"Held, and will be refused: {held.in_words()}"
        if self._purges and (kept := self.worklist.count(~IS_LIVE)):
            live = self.worklist.count(IS_LIVE)
            yield f"Of those, {live:,} are live, and {kept:,} deleted already."
        if self._rolls_back:
            yield from self._remarks_on_rolling_back()
        elif not self._purges:
            yield from self._remarks_on_the_kept()
        yield from self._remarks_on_access()

    def _remarks_on_the_kept(self) -> Iterator[str]:
        has_a_kept_one = _has_an_older(_older.c.kept_until > time.time())
        if count := self.worklist.count(has_a_kept_one):
            yield (
                f"For {counted(count, 'product')}, an earlier version is kept, and stays deleted. "
                "With --roll-back, what these versions replaced would come back."
            )

    def _remarks_on_access(self) -> Iterator[str]:
        """Warns if a product will be an older version that other people may be able to see."""
        may_remain = _older.c.standing == Standing.OLDER
        if self._rolls_back:
            may_remain |= _older.c.kept_until > time.time()
        differs = or_(*(_older.c[it].is_distinct_from(aips.c[it]) for it in _OF_ACCESS))
        if (found := self.worklist.contents(_has_an_older(may_remain, differs))).versions:
            yield (
                "An earlier version has another collection or release date, which will count "
                f"again, for {found.in_words()}"
            )

    def _remarks_on_rolling_back(self) -> Iterator[str]:
        back, with_an_older, with_nothing = 0, 0, []
        for batch in self._batches():
            for chosen in (it for it in self._load(batch) if it.row.record and not it.record.hold):
                back += len(replaced := self._replaced_by(chosen.row.version, chosen.versions))
                if replaced or chosen.row.standing != Standing.LATEST:
                    continue
                if self._leaves_one(chosen):
                    with_an_older += 1
                else:
                    with_nothing.append(chosen.row.provider_id)
        yield f"To come back: {counted(back, 'replaced version')}."
        if with_an_older:
            products = counted(with_an_older, "product")
            yield f"For {products}, an older version that is still live will be the latest again."
        if with_nothing:
            products = counted(len(with_nothing), "product")
            yield f"Nothing is kept to come back for {products}: {first_few(with_nothing, 20)}."
        if later := self._changed_since_the_campaign():
            yield (
                f"For {counted(len(later), 'product')}, a later version stays the latest, and may "
                f"have the campaign's files: {first_few(later, 20)}. If so, roll that back first."
            )

    def _changed_since_the_campaign(self) -> list[str]:
        """Returns the latest versions that are not of the campaign, but follow one that is."""
        if not self._names_a_campaign:
            return []
        search = self.selection.search
        is_older_of_it = [
            _older.c.stored_at >= (search.after or 0),
            _older.c.stored_at < (search.before or NEVER),
        ]
        if search.session is not None:
            is_older_of_it.append(_older.c.session == search.session)
        any_time = replace(search, session=None, after=None, before=None, limit=None)
        query = select(*aips.c["provider_id", "version", "session", "stored_at"]).where(
            *any_time.conditions(self.site.db), _has_an_older(*is_older_of_it)
        )
        found = self.site.db.rows(query.order_by(aips.c.provider_id))
        return [
            f"{row.provider_id} V{row.version}"
            for row in found
            if not self._is_of_the_campaign(row)
        ]

    def _leaves_one(self, chosen: Chosen) -> bool:
        """Tells whether a roll-back leaves the product an older version that is live already."""
        older = (row for row in chosen.versions if row.record and row.version < chosen.row.version)
        return any(row.held_since or not self._is_of_the_campaign(row) for row in older)

    def _search(self) -> Search:
        search = self.selection.search
        if self._rolls_back:
            return replace(search, all_versions=search.all_versions or self._names_a_campaign)
        return replace(search, among=Among.LIVE | Among.KEPT) if self._purges else search

    @property
    def _names_a_campaign(self) -> bool:
        """Returns whether the filters say which of a product's versions are the bad ones."""
        return self.selection.search.session is not None or self.selection.search.after is not None

    def _is_of_the_campaign(self, row: Version | Row[Any]) -> bool:
        search, stored_at = self.selection.search, row.stored_at or 0
        return (
            self._names_a_campaign
            and search.session in (None, row.session)
            and (search.after or 0) <= stored_at < (search.before or NEVER)
        )

    def _replaced_by(self, number: int, versions: list[Version]) -> list[Version]:
        """Returns the kept versions that come back if the version with this number goes.

        A campaign may have replaced its own versions. Those stay deleted, and what they had
        replaced comes back.
        """
        found = []
        for row in (row for row in versions if row.deletion and row.version < number):
            if Deletion.from_bytes(row.deletion or b"").replaced_by != number:
                continue
            if self._is_of_the_campaign(row):
                found += self._replaced_by(row.version, versions)
            elif undelete.is_kept(row):
                found.append(row)
        return found

    def _named(self, name: str, rows: list[Version]) -> list[Version]:
        live, kept = [row for row in rows if row.record], [row for row in rows if row.kept_until]
        purges_the_kept = self._purges and not self._rolls_back
        if self.selection.search.all_versions and (found := live + kept * purges_the_kept):
            return found
        if not (live or kept):
            raise catalogue.unknown(name)
        if live and not (kept and purges_the_kept):
            return live[-1:]
        if live:
            raise BadInput(
                f"{name} has a deleted version, {_urn(kept[-1])}, and one that is not, "
                f"{_urn(live[-1])}. Give the URN of the one to purge."
            )
        if not purges_the_kept:
            raise BadInput(
                f"{_urn(kept[-1])} is deleted already. Give --purge to remove its files now."
            )
        return kept[-1:]

    def _prepare(self, batch: list[Chosen]) -> None:
        latest = [chosen.record for chosen in batch if chosen.row.standing == Standing.LATEST]
        self._needed = needed_files.objections(self.site, latest)

    def _plan(self, chosen: Chosen) -> Plan | None:
        row, record = chosen.row, chosen.record
        if not chosen.listed.was_live:
            if row.record:
                raise Busy("it has just been undeleted, and stays.")
            return Plan(Withdrawal(row, record, self.terms), True, []) if row.kept_until else None
        chosen.require_live()
        if hold := record.hold:
            why = f": {hold.reason}" if hold.reason else ""
            raise Problem(f"it is held by {hold.actor}{why}. `hold --lift` ends that.")
        if row.standing == Standing.LATEST and (objection := self._needed.get(row.provider_id)):
            raise objection
        deletion.require_a_storage(self.storages, record.storages)
        comebacks = []
        for replaced in self._replaced_by(row.version, chosen.versions) if self._rolls_back else ():
            try:
                comebacks.append(undelete.read_back(self, replaced))
            except Problem as problem:
                raise Problem(f"V{replaced.version} cannot come back, as {problem}") from None
        return Plan(Withdrawal(row, record, self.terms), False, comebacks)

    def _lock(self) -> AbstractContextManager[None]:
        lock = self.site.db.lock(write_back.CHANGING, self.stop)
        return lock if self._rolls_back else nullcontext()

    def _objections(self, connection: Connection, work: list[Plan]) -> dict[str, Busy]:
        provider_ids = {plan.withdrawal.row.provider_id for plan in work if not plan.is_a_purge}
        return deletion.being_stored(self.site.db, connection, provider_ids)

    def _save(self, connection: Connection, work: list[Plan]) -> None:
        deletion.purge(connection, [plan.withdrawal for plan in work if plan.is_a_purge])
        live = [plan.withdrawal for plan in work if not plan.is_a_purge]
        deletion.delete(connection, self.site.config, live, tells_people=False)
        undelete.bring_back(self, connection, [it for plan in work for it in plan.comebacks])
        self._touched.update(name for plan in work for name in plan.withdrawal.record.storages)

    def _outcomes(self, work: Plan) -> list[Outcome]:
        row, record, _ = work.withdrawal
        until = None if work.is_a_purge else row.kept_until
        kept = {"keptUntil": clock.iso(until)} if until else {}
        word = "purged" if work.is_a_purge else self.participle
        back = [undelete.outcome_of(self, comeback) for comeback in work.comebacks]
        return [Outcome(record, word, more={"state": "DELETED"} | kept), *back]

    def _work_left(self) -> Iterator[Task]:
        yield from super()._work_left()
        yield from tasks.of_responses(self.site)

    def _follow_up(self, warn: Warn) -> bool:
        """Removes the files, lets acquisition hear, and warns of any bytes that remain."""
        site = self.site
        if self.has_only_refused:
            return True
        queue.REMOVALS_DUE.make_all_due(site.db)
        remove.remove_all_due(site.ownership, site.evidence, self.stop)
        undelete.finish_waiting_work(self, warn)
        for storage in sorted(site.storages.remote & self._touched):
            if remark := site.storages.remark_on_removal(storage):
                warn(remark)
        if reason := queue.held_up(site.db)[1]:
            warn("Some files are still to be removed: a later run will do that.")
            warn(reason)
        return True


def _has_an_older(*where: Condition) -> Condition:
    """Returns the condition that a row is a latest version, with an `_older` that meets these."""
    older = select(_older.c.id).where(
        _older.c.uuid == aips.c.uuid, _older.c.version < aips.c.version
    )
    return and_(aips.c.standing == Standing.LATEST, older.where(*where).exists())


def _urn(row: Version) -> str | None:
    return record.urn if (record := catalogue.record_in(row)) else None
