"""`hold`: forbids the deletion of versions, or lifts that."""

import time
from dataclasses import replace

from sqlalchemy import Connection

from dataprovider.archive import history, write_back
from dataprovider.archive.catalogue.catalogue import Revision
from dataprovider.archive.catalogue.search import Search
from dataprovider.archive.catalogue.tables import Version
from dataprovider.archive.history import SUCCESS, Premis
from dataprovider.archive.record import Hold
from dataprovider.batches import Stop
from dataprovider.commands.change import Change, Chosen, Outcome
from dataprovider.commands.selection import Selection
from dataprovider.ingest import deletion
from dataprovider.service.callers import Caller
from dataprovider.service.site import Site


class ChangeOfHolds(Change[Revision]):
    action = "hold"

    def __init__(
        self,
        site: Site,
        selection: Selection,
        caller: Caller,
        reason: str | None,
        stop: Stop,
        lifts: bool,
    ) -> None:
        super().__init__(site, selection, caller, reason, stop)
        self._lifts, self.participle = lifts, "lifted" if lifts else "held"

    @property
    def options(self) -> str:
        return "--lift" if self._lifts else ""

    def question(self, what: str) -> str:
        return f"Lift the hold on {what}?" if self._lifts else f"Hold {what}?"

    def _search(self) -> Search:
        # A hold outlasts newer versions, so most holds are on older ones by the time they end.
        search = self.selection.search
        return replace(search, all_versions=True, is_held=True) if self._lifts else search

    def _named(self, name: str, rows: list[Version]) -> list[Version]:
        held = [row for row in rows if row.held_since]
        return held if self._lifts and held else super()._named(name, rows)

    def _plan(self, chosen: Chosen) -> Revision | None:
        chosen.require_live()
        if bool(chosen.record.hold) != self._lifts:
            return None
        # A hold is placed even while no storage can record it, since it protects at once.
        if self._lifts:
            deletion.require_a_storage(self.storages, chosen.record.storages)
        hold = None if self._lifts else Hold(round(time.time(), 3), self.actor, self.reason)
        return Revision(chosen.row, chosen.record, replace(chosen.record, hold=hold))

    def _save(self, connection: Connection, work: list[Revision]) -> None:
        write_back.revise_descriptions(connection, work)
        detail = history.with_reason(
            "The hold was lifted." if self._lifts else "Held.", self.reason
        )
        told = time.time(), Premis.POLICY_ASSIGNMENT, SUCCESS, self.actor, detail
        history.events.add(connection, [history.new(revision.after, *told) for revision in work])

    def _outcomes(self, work: Revision) -> list[Outcome]:
        return [Outcome(work.after, self.participle)]
