"""`edit`: corrects the description or the collection of versions, and makes no new version."""

import shlex
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import UTC
from typing import Any, NamedTuple

from sqlalchemy import Connection

from dataprovider import clock
from dataprovider.acquisition.products import archived, rollback
from dataprovider.archive import collections, history, retention, write_back
from dataprovider.archive.catalogue.catalogue import Revision
from dataprovider.archive.edits import Edits, path_to, release_date_of
from dataprovider.archive.history import SUCCESS, Premis
from dataprovider.archive.record import Placement, Record
from dataprovider.batches import Stop
from dataprovider.commands.change import Change, Chosen, Outcome
from dataprovider.commands.selection import Selection
from dataprovider.config.settings import Config
from dataprovider.errors import BadInput, Busy, Problem
from dataprovider.formats import dates, json
from dataprovider.formats.faults import dotted, not_one_of
from dataprovider.ingest import deletion
from dataprovider.names import as_text
from dataprovider.oais import observed
from dataprovider.oais.metadata import LONGEST_LABEL
from dataprovider.service.callers import Caller
from dataprovider.service.site import Site

_LONGEST_TAG = 500
_TIMES = (observed.INSTANT, observed.START, observed.END)


class Plan(NamedTuple):
    revision: Revision
    detail: str  # This gives each thing that changes, before and after.


class Edit(Change[Plan]):
    action, participle = "edit", "edited"

    def __init__(
        self,
        site: Site,
        selection: Selection,
        caller: Caller,
        reason: str | None,
        stop: Stop,
        edits: Edits,
        collection: str | None = None,
    ) -> None:
        super().__init__(site, selection, caller, reason, stop)
        if not edits and collection is None:
            raise BadInput("Say what to change, such as a value, a tag or the collection.")
        self._edits, self._collection = edits, collection
        if collection is not None:
            known = collections.placements(site.db, site.config)
            self._collection = site.config.collection_now(collection)
            if self._collection not in known:
                fault = not_one_of(collection, known, "a collection")
                raise BadInput(f"{fault} For a new one, first add it under `collections`.")

    @property
    def options(self) -> str:
        words = []
        for key, value in self._edits.values.items():
            words += ["--unset", key] if value is None else ["--set", f"{key}={_shown(value)}"]
        for kind, changes in (("tag", self._edits.tags), ("category", self._edits.categories)):
            for name, is_added in changes.items():
                words += [f"--{'add' if is_added else 'remove'}-{kind}", name]
        if self._edits.release_date is not None:
            words += ["--release-date", self._edits.release_date or "none"]
        return shlex.join(
            words + (["--to-collection", self._collection] if self._collection else [])
        )

    def question(self, what: str) -> str:
        return f"Edit {what}?"

    def remarks(self) -> Iterator[str]:
        yield from super().remarks()
        if (
            self._collection
            and (settings := self.site.config.collection(self._collection)).is_public
        ):
            embargo = clock.duration_text(settings.embargo) if settings.embargo else "none"
            yield f"{self._collection} is public, and its embargo is {embargo}."

    def _plan(self, chosen: Chosen) -> Plan | None:
        chosen.require_live()
        before, config = chosen.record, self.site.config
        after = replace(
            before,
            aip=self._edits.applied_to(before.aip),
            edits=before.edits.then(self._edits),
            edited_at=round(time.time(), 3),
        )
        differences = list(_differences(before, after, self._edits))
        if self._collection:
            was = collections.name_for(config, Placement.from_key(chosen.row.placement or ""))
            if was != self._collection:
                after.placed = self._placement_for(before, self._collection)
                differences.append(f"collection: {was} -> {self._collection}")
        if not differences:
            return None
        if self._edits.values:
            _require_valid(config, before, after, self._edits)
        deletion.require_a_storage(self.storages, [storage for storage, _ in before.places])
        return Plan(Revision(chosen.row, before, after), f"{'; '.join(differences)}.")

    def _placement_for(self, record: Record, collection: str) -> Placement:
        """Returns a version's new placement. Back with its chain, it follows that again."""
        chain = collections.chain_of(self.site.config, record)
        is_back = self.site.config.collection_fed_by(chain) == collection
        return Placement(chain if is_back else None, collection)

    def _objections(self, connection: Connection, work: list[Plan]) -> dict[str, Busy]:
        # A version that is being stored has taken its inheritance already, and would miss the edit.
        provider_ids = {plan.revision.row.provider_id for plan in work}
        return deletion.being_stored(self.site.db, connection, provider_ids)

    def _save(self, connection: Connection, work: list[Plan]) -> None:
        revisions, now, events = [plan.revision for plan in work], time.time(), []
        write_back.revise_descriptions(connection, revisions)
        for revision, detail in work:
            told = SUCCESS, self.actor, history.with_reason(detail, self.reason)
            events.append(history.new(revision.after, now, Premis.METADATA_MODIFICATION, *told))
        history.events.add(connection, events)
        if any(before.placement != after.placement for _, before, after in revisions):
            retention.make_wait(connection, [self._collection or ""], retention.MOVED_IN)
        if any(key in self._edits.values for key in _TIMES):
            self._follow_the_times(connection, revisions)

    def _follow_the_times(self, connection: Connection, revisions: list[Revision]) -> None:
        """Lets the products of these versions, and so their chains' gaps, follow the new times."""
        assert self.site.archive
        config, rows = self.site.config, [revision.row for revision in revisions]
        uuids, owners = {row.uuid for row in rows}, {row.owner or "" for row in rows}
        for records in self.site.archive.versions(connection, uuids, owners):
            rollback.follow(connection, config, archived.by_product(records, config))

    def _outcomes(self, work: Plan) -> list[Outcome]:
        return [Outcome(work.revision.after, self.participle, work.detail)]


def _differences(before: Record, after: Record, edits: Edits) -> Iterator[str]:
    """Yields each thing that the edits have changed, with its value before and after."""
    pairs = [(key, _value(before, key), _value(after, key)) for key in edits.values]
    if edits.tags:
        pairs.append(("tags", before.tags, after.tags))
    if edits.categories:
        pairs.append(("categories", before.categories, after.categories))
    if edits.release_date is not None:
        pairs.append(("release date", release_date_of(before.aip), release_date_of(after.aip)))
    for name, *values in pairs:
        old, new = ("not set" if value is None else json.dumps(value).decode() for value in values)
        if old != new:
            yield f"{name}: {old} -> {new}"


def _value(record: Record, key: str) -> Any:
    values = observed.values_of(record.aip)
    return json.member(values, *path_to(key, values))


def _require_valid(config: Config, before: Record, after: Record, edits: Edits) -> None:
    """Raises Problem if the edit gives the values a fault that they did not have."""
    old, new = observed.values_of(before.aip), observed.values_of(after.aip)
    for key in (key for key, value in edits.values.items() if value is not None):
        path = path_to(key, old)
        for outer in (path[:length] for length in range(1, len(path))):
            if not isinstance(json.member(old, *outer), dict | None):
                raise Problem(f"{'.'.join(outer)} has a value of its own, so {key} cannot be set.")
    if edits.values.keys() & {observed.START, observed.END}:
        with suppress(KeyError, ValueError):
            start, end = (clock.parse_period(str(new[key])) for key in _TIMES[1:])
            if start[0] > end[1]:
                raise Problem(f"its {observed.END} would be before its {observed.START}.")
    chain = config.chains.get(collections.chain_of(config, before))
    name = chain.model if chain else before.metadata.get("model")
    if name and (model := config.ingest.models.get(name)):
        faults = model.faults(new)
        known = model.faults(old) if faults else []
        for at, text in (fault for fault in faults if fault not in known):
            raise Problem(
                f"the model {name} does not allow it: {dotted(at) or 'its values'}: {text}"
            )


def edits_from(
    config: Config,
    assignments: Sequence[str] = (),
    unset: Sequence[str] = (),
    tags: tuple[Sequence[str], Sequence[str]] = ((), ()),
    categories: tuple[Sequence[str], Sequence[str]] = ((), ()),
    release_date: str | None = None,
) -> Edits:
    """Checks what a person has asked for, and returns it as Edits. Raises BadInput.

    `tags` and `categories` each have the names to add, and then those to remove.
    """
    values: dict[str, Any] = dict.fromkeys(map(_key, unset))
    for assignment in assignments:
        key, has_a_value, text = as_text(assignment).partition("=")
        if not (has_a_value and text.strip()):
            raise BadInput(f'"{assignment}" sets no value. Write KEY=VALUE, or use --unset KEY.')
        if (key := _key(key)) in values:
            raise BadInput(f"{key} is given twice.")
        if key.endswith("accessRightInformation.publicReleaseDate"):
            raise BadInput("--set takes descriptive values. For this one, give --release-date.")
        values[key] = _time(key, text) if key in _TIMES else _typed(text.strip())
    if release_date is not None:
        release_date = _release_date(release_date, config)
    return Edits(
        values,
        _changes(*tags, "tag", _LONGEST_TAG),
        _changes(*categories, "category", LONGEST_LABEL),
        release_date,
    )


def _key(text: str) -> str:
    if not all((key := as_text(text).strip()).split(".")) or key.count(".") > 20:
        raise BadInput(f'"{text}" is not the key of a value.')
    return key


def _typed(text: str) -> Any:
    """Returns a number, a truth value, a list or an object if the text is one in JSON.

    A number counts only if it would be written the same again, so that `1.10` stays text.
    """
    with suppress(BadInput):
        value = json.parse(text.encode(), "the value")
        is_exact = json.dumps(value).decode() == text
        if isinstance(value, str | list | dict) or (is_exact and value is not None):
            return value
    return text


def _shown(value: Any) -> str:
    """Returns the text that `_typed` reads as this value."""
    return (
        value if isinstance(value, str) and _typed(value) == value else json.dumps(value).decode()
    )


def _time(key: str, text: str) -> str:
    """Returns a time of observation in ISO 8601. One with no offset is in UTC."""
    with suppress(ValueError):
        if " " not in (text := text.strip()) and clock.parse_period(text):
            return text  # A year, a month or a day stands for all of it, and must stay as it is.
    try:
        return clock.iso(dates.parse(text, UTC))
    except ValueError as error:
        raise BadInput(f"{key}: {error}") from None


def _release_date(text: str, config: Config) -> str:
    try:
        return (
            "" if text.strip().lower() == "none" else clock.iso(dates.parse(text, config.timezone))
        )
    except ValueError as error:
        raise BadInput(f"--release-date: {error}") from None


def _changes(
    added: Sequence[str], removed: Sequence[str], kind: str, longest: int
) -> dict[str, bool]:
    for name in (*added, *removed):
        if not 0 < len(name.strip()) <= len(name) <= longest:
            raise BadInput(f"A {kind} must be text of 1 to {longest} characters.")
        if name in added and name in removed:
            raise BadInput(f'The {kind} "{name}" is both added and removed.')
    return dict.fromkeys(map(as_text, removed), False) | dict.fromkeys(map(as_text, added), True)
