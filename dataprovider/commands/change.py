"""Takes a change through a selection: `delete`, `undelete`, `edit`, `hold` or `expire`.

Each batch of versions is first planned, with no transaction open. A plan is saved only if no
version of its product has changed meanwhile, and is made again otherwise. A dry run only plans.
"""

from abc import ABC, abstractmethod
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import replace
from typing import ClassVar, Generic, NamedTuple, Self, TypeVar

from sqlalchemy import Connection

from dataprovider import batches
from dataprovider.acquisition.dismiss import as_reason
from dataprovider.archive import write_back
from dataprovider.archive.catalogue import catalogue
from dataprovider.archive.catalogue.search import Search
from dataprovider.archive.catalogue.tables import Standing, Version, aips
from dataprovider.archive.record import Record
from dataprovider.commands import selection as selections
from dataprovider.commands.selection import SelectedVersion, Selection, Worklist
from dataprovider.config.users import Role
from dataprovider.content.checksums import fingerprint
from dataprovider.db import queries
from dataprovider.db.queries import Condition
from dataprovider.errors import BadInput, Behind, Busy, NotFound, Problem, Replaced
from dataprovider.formats.json import Json
from dataprovider.names import as_text, counted
from dataprovider.notices import outbox
from dataprovider.service import activity, health, registry, tasks
from dataprovider.service.activity import acts
from dataprovider.service.callers import Caller
from dataprovider.service.driver import MUCH, Driver
from dataprovider.service.site import Site
from dataprovider.service.tasks import Task

UNCHANGED, REFUSED = "unchanged", "refused"

Work = TypeVar("Work")
Warn = Callable[[str], None]


class Outcome(NamedTuple):
    """What has become of one version."""

    record: Record
    word: str  # This is a past participle, such as "deleted".
    detail: str | None = None
    problem: Problem | None = None  # This says why the version was refused.
    more: Json | None = None  # These are further members for `to_json`, once it has happened.
    warnings: Sequence[str] = ()

    @property
    def name(self) -> str:
        return f"{self.record.provider_id} V{self.record.version}"

    def to_json(self, is_rehearsed: bool = False) -> Json:
        return {
            "aip": self.record.urn,
            "providerId": self.record.provider_id,
            "version": self.record.version,
            "outcome": self.word,
            **({"detail": as_text(self.detail)} if self.detail else {}),
            **({"problem": as_text(str(self.problem))} if self.problem else {}),
            **({} if is_rehearsed else self.more or {}),
        }


class Chosen(NamedTuple):
    """A version of the selection, as it is now."""

    listed: SelectedVersion
    row: Version
    record: Record  # If the version is deleted, this is the record inside its deletion.
    versions: list[Version]  # These are all the rows of its product, the oldest first.

    def require_live(self) -> None:
        if not self.row.record:
            raise Busy("it has just been deleted or replaced.")


class Change(ABC, Generic[Work]):
    """One command on one selection. `Work` is the plan for a single version.

    Use `with change.choosing():`. Within the block, `worklist` and `remarks` tell what it holds.
    Then either iterate over `rehearsal`, or call `start`, iterate over the outcomes, and `finish`.
    """

    action: ClassVar[str]  # This is the name of the command.
    participle: str  # This is the word for a version that it has changed, such as "deleted".
    # People who want notices of this type get one notice for the whole selection in their place.
    notice_type: ClassVar[str | None] = None

    def __init__(
        self,
        site: Site,
        selection: Selection,
        caller: Caller,
        reason: str | None,
        stop: batches.Stop,
    ) -> None:
        caller.require(Role.CURATOR)
        site.require_ingest()
        self.site, self.selection, self.actor, self.stop = site, selection, caller.name, stop
        self.reason = None if reason is None else as_reason(reason)
        self.tally = Counter[str]()  # This counts the outcomes, by their word.
        self.is_resumed = False
        self._refused_names: list[Outcome] = []

    # Each command provides these

    @property
    def options(self) -> str:
        """Returns the options that say what is done, as they are typed."""
        return ""

    @abstractmethod
    def question(self, what: str) -> str:
        """Returns the question to ask before changing `what`, which is a version or a count."""

    def remarks(self) -> Iterator[str]:
        """Yields what the operator should know before answering the question."""
        search = self._search()
        if not (self.selection.names or search.all_versions or search.limit or self.is_resumed):
            older = replace(search, all_versions=True).conditions(self.site.db)
            is_older = aips.c.standing == Standing.OLDER
            if count := queries.count(self.site.db, Version, *older, is_older):
                yield f"Not chosen without --all-versions: {counted(count, 'older version')}."

    def _search(self) -> Search:
        return self.selection.search

    def _named(self, name: str, rows: list[Version]) -> list[Version]:
        """Returns the versions that a name stands for, given all the rows that it fits."""
        if not (live := [row for row in rows if row.record]):
            advice = " To change it, `undelete` it first." * any(row.kept_until for row in rows)
            raise NotFound(f"{name} is deleted.{advice}")
        return live if self.selection.search.all_versions else live[-1:]

    def start(self, warn: Warn) -> None:
        """Does what must come between the operator's answer and the first batch."""

    def _prepare(self, batch: list[Chosen]) -> None:
        """Looks up what `_plan` needs, for a whole batch at once."""

    @abstractmethod
    def _plan(self, chosen: Chosen) -> Work | None:
        """Returns the work for a version, or None if it needs none. Raises Problem to refuse it."""

    def _lock(self) -> AbstractContextManager[None]:
        """Returns any lock that must be held while a batch is saved."""
        return nullcontext()

    def _objections(self, connection: Connection, work: list[Work]) -> dict[str, Busy]:
        """Returns the last reasons to refuse, by provider id, just before a batch is saved."""
        return {}

    @abstractmethod
    def _save(self, connection: Connection, work: list[Work]) -> None: ...

    @abstractmethod
    def _outcomes(self, work: Work) -> list[Outcome]: ...

    def _work_left(self) -> Iterator[Task]:
        """Yields the tasks that a saved batch leaves to be done."""
        return tasks.of_chores(self.site)

    def _follow_up(self, warn: Warn) -> bool:
        """Brings the storages up to date. Returns False if the operator must see to something."""
        for reason in (unwritten := write_back.write_all(self.site.ownership, self.stop)):
            warn(f"It is not recorded in every storage yet, and a later run will do that: {reason}")
        return not unwritten

    # The rest is the same for all

    @property
    def target(self) -> str:
        return f"{self.selection.text} {self.options}".strip()

    @property
    def has_only_refused(self) -> bool:
        return set(+self.tally) == {REFUSED} and not self.is_resumed

    @contextmanager
    def choosing(self) -> Iterator[Self]:
        """Chooses the versions, or takes up those that the same command has left unfinished."""
        db, work = self.site.db, fingerprint(f"{self.action} {self.target}")
        self.site.ownership.start()
        with db.try_lock(selections.lock_name(work), patience=1) as lock:
            if lock is None:
                raise Busy(f"Another process is doing the same `{self.action}`.")
            self.worklist = Worklist(db, work)
            self.is_resumed = self.worklist.is_begun
            if self.is_resumed:
                self._take_up_what_was_undone()
            else:
                self.worklist.fill(self._conditions())
                self._require_any()
            try:
                yield self
            finally:
                if not self.worklist.is_begun:
                    with db.write(is_private=True) as connection:
                        self.worklist.clear(connection)

    def _take_up_what_was_undone(self) -> None:
        """Plans again each finished version that the selection still chooses.

        Something may have undone the work since the command was killed, as a REPLACE undoes an
        undeletion. A version that needs no work is then reported as unchanged.
        """
        with suppress(BadInput):  # The names stand for nothing any more, so nothing was undone.
            self.worklist.reopen(self._conditions())
        self._refused_names.clear()

    def _conditions(self) -> list[Condition]:
        db, names = self.site.db, self.selection.names
        if bool(names) == self.selection.search.has_filters or (names and self._search().limit):
            raise BadInput("Either name the AIPs, or choose them with the filters of `aips`.")
        if not names:
            return self._search().conditions(db)
        found = []
        for name in names:
            rows = [row for row in catalogue.named(db, name) if row.record or row.deletion]
            if not (rows and (record := _last_record(rows))):
                raise catalogue.unknown(name)
            try:
                found += self._named(name, rows)
            except BadInput as problem:
                if len(names) == 1:
                    raise
                self._refused_names.append(Outcome(record, REFUSED, problem=problem))
        return [selections.with_ids(db, found)]

    def _require_any(self) -> None:
        if not (self.worklist.count() or self._refused_names):
            raise NotFound("No AIP matches, so nothing was changed. See `dataprovider aips`.")

    def rehearsal(self) -> Iterator[list[Outcome]]:
        """Yields what would become of each batch of versions, and changes nothing."""
        yield self._counted(self._refused_names)
        for listed in self._batches():
            planned, outcomes = self._plan_all(self._load(listed))
            outcomes += [it for _, work in planned if work for it in self._outcomes(work)]
            yield self._counted(outcomes)

    def outcomes(self) -> Iterator[list[Outcome]]:
        """Makes the change, and yields what has become of each batch of versions."""
        self._begin()
        yield self._counted(self._refused_names)
        for listed in self._batches():
            while listed:
                outcomes, listed = self._carry_out(listed)
                yield self._counted(outcomes)

    def outcomes_with_their_work(self) -> Iterator[list[Outcome]]:
        """Does as `outcomes`. Meanwhile, workers take a large change to the storages."""
        has_a_service = bool(registry.alive(self.site.db, registry.Role.INGEST))
        with Driver(self.site, None).following(self._work_left, self.stop) as begin:
            for outcomes in self.outcomes():
                if self.tally[self.participle] >= MUCH and not has_a_service:
                    begin()
                yield outcomes

    def _begin(self) -> None:
        if not self.is_resumed:
            with self.site.db.write() as connection:
                told = self.actor, self.action, self.target, 0, self.reason
                activity.add(connection, *told, work=self.worklist.work, is_over=False)

    def _counted(self, outcomes: list[Outcome]) -> list[Outcome]:
        self.tally.update(outcome.word for outcome in outcomes)
        return outcomes

    def _batches(self) -> Iterator[list[SelectedVersion]]:
        """Yields the versions that are still to be done, in batches that fit in memory."""
        for page in self.worklist.pages():
            by_product = defaultdict(list)
            for listed in page:
                by_product[listed.uuid].append(listed)
            with self.site.db.read() as connection:
                parts = catalogue.in_batches(connection, by_product)
            for uuids in parts:
                self.stop.check()
                yield [listed for uuid in uuids for listed in by_product[uuid]]

    def _load(self, batch: Sequence[SelectedVersion]) -> list[Chosen]:
        with self.site.db.read() as connection:
            rows = catalogue.rows_of(connection, {listed.uuid for listed in batch})
        versions = _by_product(rows)
        return [
            Chosen(listed, row, record, versions[listed.uuid])
            for listed in batch
            if (row := rows.get((listed.uuid, listed.version)))
            and (record := catalogue.record_in(row))
        ]

    def _plan_all(
        self, batch: list[Chosen]
    ) -> tuple[list[tuple[Chosen, Work | None]], list[Outcome]]:
        """Returns each version that is not refused with its work, and the outcomes known so far."""
        self.storages, self.retired = self.site.ownership.confirmed(), self.site.storages.retired()
        self._prepare(batch)

        def plan(chosen: Chosen) -> Work | Problem | None:
            try:
                return self._plan(chosen)
            except (Behind, Replaced):
                raise
            except Problem as problem:
                return problem

        planned, outcomes = [], []
        threads = self.site.storages.connections(self.site.storages.names) or 1
        for chosen, work in zip(batch, batches.in_order(batch, plan, threads), strict=True):
            if isinstance(work, Problem):
                outcomes.append(Outcome(chosen.record, REFUSED, problem=work))
                continue
            planned.append((chosen, work))
            if work is None:
                outcomes.append(Outcome(chosen.record, UNCHANGED))
        return planned, outcomes

    def _carry_out(
        self, batch: list[SelectedVersion]
    ) -> tuple[list[Outcome], list[SelectedVersion]]:
        """Plans and saves a batch. Returns the outcomes, and the versions to plan again."""
        planned, outcomes = self._plan_all(self._load(batch))
        done = [chosen.listed for chosen, work in planned if work is None]
        wanted = [(chosen, work) for chosen, work in planned if work is not None]
        again, saved = [], []
        with self._lock(), self.site.db.write("ingest") as connection:
            now = _by_product(catalogue.rows_of(connection, {it.row.uuid for it, _ in wanted}))
            objections = self._objections(connection, [work for _, work in wanted])
            for chosen, work in wanted:
                if now[chosen.row.uuid] != chosen.versions:
                    again.append(chosen.listed)
                elif problem := objections.get(chosen.row.provider_id):
                    outcomes.append(Outcome(chosen.record, REFUSED, problem=problem))
                else:
                    done.append(chosen.listed)
                    saved.append(work)
            self._save(connection, saved)
            self.worklist.mark_done(connection, done)
            own = acts.update().where(acts.c.work == self.worklist.work)
            connection.execute(own.values(count=acts.c.count + len(saved)))
        return outcomes + [outcome for work in saved for outcome in self._outcomes(work)], again

    def finish(self, warn: Warn) -> bool:
        """Brings the storages up to date, ends the change, and sends its notice.

        Returns False if the operator must see to something, of which it has warned.
        """
        is_complete = self._follow_up(warn)
        self.end()
        health.wind_up(self.site, self.stop)
        return is_complete

    def end(self) -> None:
        """Ends the change and queues its notice. A service or a run does the storages' part."""
        config = self.site.config
        chains = sorted(set(map(config.name_now, self.worklist.owners())))
        with self.site.db.write() as connection:
            own = acts.query.where(acts.c.work == self.worklist.work)
            for act in (found := acts.load(connection, own)):
                refused = self.tally[REFUSED]
                activity.end(connection, act, f"{refused:,} refused" if refused else None)
            for act in (act for act in found if act.count):
                summary = act.to_json() | {"chains": chains, "refused": self.tally[REFUSED]}
                outbox.tell_of_a_selection(connection, config, summary, self.notice_type)
            self.worklist.clear(connection)


def _by_product(rows: dict[tuple[str, int], Version]) -> dict[str, list[Version]]:
    found = defaultdict(list)
    for row in rows.values():
        found[row.uuid].append(row)
    return found


def _last_record(rows: list[Version]) -> Record | None:
    """Returns the record of the last row that has one. A deletion of format 1 has none."""
    return next(filter(None, map(catalogue.record_in, reversed(rows))), None)
