"""`undelete`: brings back versions that are deleted and still kept."""

import time
from collections.abc import Iterator
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any

from sqlalchemy import Connection

from dataprovider.archive import retention, write_back
from dataprovider.archive.care import damage
from dataprovider.archive.catalogue.search import Among, Search
from dataprovider.archive.catalogue.tables import Version
from dataprovider.commands.change import Change, Chosen, Outcome, Warn
from dataprovider.config.recipient import NoticeType
from dataprovider.errors import BadInput, Busy, NotFound
from dataprovider.ingest import deletion
from dataprovider.ingest.deletion import Comeback
from dataprovider.service import registry, tasks
from dataprovider.service.driver import driving
from dataprovider.service.registry import Role


class Undelete(Change[Comeback]):
    action, participle = "undelete", "undeleted"
    notice_type = NoticeType.PRODUCT_ARCHIVED

    def question(self, what: str) -> str:
        return f"Undelete {what}?"

    def remarks(self) -> Iterator[str]:
        return iter(())

    def _search(self) -> Search:
        return replace(self.selection.search, among=Among.KEPT)

    def _require_any(self) -> None:
        try:
            super()._require_any()
        except NotFound:
            raise NotFound("No deleted version that is still kept matches.") from None

    def _named(self, name: str, rows: list[Version]) -> list[Version]:
        if kept := list(filter(is_kept, rows)):
            return kept if self.selection.search.all_versions else kept[-1:]
        if deleted := [row for row in rows if row.deletion]:
            raise NotFound(
                f"V{deleted[-1].version} of {deleted[-1].provider_id} was deleted for good: it was "
                "purged, or `keep_deleted` gave it no time, or that time is over."
            )
        raise BadInput(f"{name} is not deleted.")

    def start(self, warn: Warn) -> None:
        # A REPLACE that is waiting goes first. If it came after, it would undo the undeletion.
        finish_waiting_work(self, warn)

    def _plan(self, chosen: Chosen) -> Comeback:
        if not is_kept(chosen.row):
            raise Busy("it has just been purged or undeleted.")
        return read_back(self, chosen.row)

    def _lock(self) -> AbstractContextManager[None]:
        return self.site.db.lock(write_back.CHANGING, self.stop)

    def _objections(self, connection: Connection, work: list[Comeback]) -> dict[str, Busy]:
        return deletion.being_stored(self.site.db, connection, {it.row.provider_id for it in work})

    def _save(self, connection: Connection, work: list[Comeback]) -> None:
        bring_back(self, connection, work)

    def _outcomes(self, work: Comeback) -> list[Outcome]:
        return [outcome_of(self, work)]

    def _follow_up(self, warn: Warn) -> bool:
        super()._follow_up(warn)
        finish_waiting_work(self, warn)
        return True


def is_kept(row: Version) -> bool:
    return (row.kept_until or 0) > time.time()


def read_back(change: Change[Any], row: Version) -> Comeback:
    return deletion.read_back(row, change.storages, change.retired, change.stop)


def bring_back(change: Change[Any], connection: Connection, comebacks: list[Comeback]) -> None:
    """Undeletes versions. A rule of retention that would take one of them again must wait."""
    if comebacks:
        site = change.site
        deletion.undelete(connection, site.ownership, comebacks, change.actor, change.reason)
        numbers = {comeback.record.number for comeback in comebacks}
        retention.spare(connection, retention.rules(site.db, site.config).values(), numbers)


def outcome_of(change: Change[Any], comeback: Comeback) -> Outcome:
    """Returns the outcome for an undeleted version, and lists any damage that was met in it."""
    met = damage.note_what_was_met(
        change.site.ownership, change.storages, comeback.record, change.actor
    )
    return Outcome(comeback.record, "undeleted", more={"state": "STORED"}, warnings=met)


def finish_waiting_work(change: Change[Any], warn: Warn) -> None:
    """Does what waits at the ingest, and lets acquisition hear of the changed versions."""
    site = change.site
    with driving(site) as driver:
        if any(tasks.of_ingest(site)) and not registry.alive(site.db, Role.INGEST):
            warn("Requests are waiting at the ingest. This command finishes them, as a run does.")
        driver.finish([], change.stop)
