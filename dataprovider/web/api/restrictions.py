"""The search parameters of REGARDS' ingest routes, as conditions on our tables."""

from collections.abc import Callable, Sequence
from datetime import datetime
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field
from pydantic.alias_generators import to_camel
from sqlalchemy import and_, cast, false, func, or_, true
from sqlmodel import col

from dataprovider.archive import criteria, search
from dataprovider.archive.terms import Comparison
from dataprovider.archive.version import Standing, Version
from dataprovider.db.database import Database
from dataprovider.db.queries import AnyColumn, Condition
from dataprovider.db.schema import AnyText
from dataprovider.errors import BadInput
from dataprovider.formats.faults import any_case
from dataprovider.ingest.request import Request, RequestState
from dataprovider.ingest.request_handling import DECISIONS, selecting
from dataprovider.names import as_line, folded
from dataprovider.oais import urn
from dataprovider.web.context import seconds

_MATCHES = ("STRICT", "STARTS_WITH", "CONTAINS", "ENDS_WITH")
_MOST_COMPARISONS = 20
_NAMES_FOR_GRANTED = ("TO_SCHEDULE", "CREATED", "RUNNING")
# REGARDS forgets a request once it has succeeded or been denied.
_FORGOTTEN = (RequestState.SUCCESS, RequestState.DENIED, RequestState.DELETED)


class _Parameters(BaseModel):
    # A filter that is not understood must not widen what a retry or a decision applies to.
    model_config = ConfigDict(alias_generator=to_camel, coerce_numbers_to_str=True, extra="forbid")


class Values(_Parameters):
    values: list[str] = Field(default=[], max_length=200)
    mode: Annotated[Literal["INCLUDE", "EXCLUDE"], any_case(["INCLUDE", "EXCLUDE"], "a mode")] = (
        "INCLUDE"
    )
    match_mode: Annotated[str, any_case(_MATCHES, "a match mode")] = "STRICT"
    ignore_case: bool = False

    def applied(self, matches: Callable[[str], Condition]) -> Condition:
        found = or_(false(), *map(matches, self.values))
        return ~found if self.mode == "EXCLUDE" else found

    def on(self, column: AnyColumn, prefix: str = "") -> Condition:
        return self.applied(lambda value: self.matches(column, value, prefix))

    def matches(self, column: AnyColumn, value: str, prefix: str = "") -> Condition:
        """Compared by position, since LIKE ignores case on SQLite and not on PostgreSQL."""
        if self.match_mode == "STRICT" and not self.ignore_case:
            return column == prefix + value
        text: AnyColumn = func.substr(column, len(prefix) + 1, type_=AnyText)
        if self.ignore_case:
            text, value = func.lower(text, type_=AnyText), value.lower()
        value = value if value.isprintable() else as_line(value)
        start = func.length(text) - len(value) + 1
        ways: dict[str, Condition] = {
            "STRICT": text == value,
            "STARTS_WITH": func.substr(text, 1, len(value)) == value,
            "ENDS_WITH": func.substr(text, start) == value,
            "CONTAINS": func.replace(text, value, "") != text,
        }
        return and_(func.substr(column, 1, len(prefix)) == prefix, ways[self.match_mode])

    def on_constant(self, constant: str) -> Condition:
        return self.applied(lambda value: true() if value.upper() == constant else false())


class Dates(_Parameters):
    after: datetime | None = None
    before: datetime | None = None

    def on(self, column: AnyColumn) -> Condition:
        after, before = seconds(self.after), seconds(self.before)
        return and_(
            true() if after is None else column >= after,
            true() if before is None else column <= before,
        )


class _Common(_Parameters):
    provider_ids: Values | None = None
    session: str | None = None
    session_owner: str | None = None
    creation_date: Dates | None = None
    last_update: Dates | None = None


def _given(pairs: Sequence[tuple[Values | Dates | None, AnyColumn]]) -> list[Condition]:
    return [restriction.on(column) for restriction, column in pairs if restriction]


class AipSearch(_Common):
    aip_ids: Values | None = None
    aip_ip_types: Values | None = None
    aip_states: Values | None = None
    dissemination_status: Values | None = None
    categories: Values | None = None
    tags: Values | None = None
    storages: Values | None = None
    origin_urn: str | None = None
    last: bool | None = None
    # The rest are ours, and mean what the filters of `aips` do.
    observed: str | None = None
    where: list[str] | str = []
    name: str | None = None
    bbox: list[float] | str | None = None
    intersects: dict[str, Any] | None = None

    def conditions(self, db: Database, storage_names: list[str]) -> list[Condition]:
        box = ",".join(map(str, self.bbox)) if isinstance(self.bbox, list) else self.bbox
        comparisons = [self.where] if isinstance(self.where, str) else self.where
        if len(comparisons) > _MOST_COMPARISONS:
            raise BadInput(f"where: at most {_MOST_COMPARISONS} conditions are taken.")
        where = search.Search(
            all_versions=True,
            owner=self.session_owner or None,
            session=self.session or None,
            box=criteria.parse_box(box) if box else None,
            observed=None if self.observed is None else criteria.parse_observed(self.observed),
            comparisons=list(map(Comparison.parse, comparisons)),
            name=self.name,
            shape=criteria.parse_shape(self.intersects, "intersects") if self.intersects else None,
        ).conditions(db)
        where += _given(
            [
                (self.provider_ids, col(Version.provider_id)),
                (self.aip_ip_types, col(Version.ip_type)),
                (self.creation_date, col(Version.stored_at)),
                (self.last_update, col(Version.stored_at)),
            ]
        )
        if self.last is not None:
            where.append(
                col(Version.standing) == (Standing.LATEST if self.last else Standing.OLDER)
            )
        if self.aip_ids:
            where.append(self.aip_ids.applied(_has_urn))
        if self.origin_urn:
            where.append(search.has_label(lambda label: label == f"origin:{self.origin_urn}"))
        for values, constant in ((self.aip_states, "STORED"), (self.dissemination_status, "NONE")):
            where += [values.on_constant(constant)] if values else []
        for values, kind in (
            (self.tags, "tag"),
            (self.categories, "category"),
        ):
            where += [_has_label(values, f"{kind}:")] if values else []
        if self.storages:
            where.append(_is_in_storage(self.storages, storage_names))
        return where


def _is_in_storage(values: Values, names: list[str]) -> Condition:
    column = col(Version.storages)

    def holds(name: str, value: str) -> Condition:
        is_meant = values.matches(cast(name, AnyText), value)
        return is_meant & (func.replace(column, f"\n{name}\n", "") != column)

    return values.applied(lambda value: or_(*(holds(name, value) for name in names)))


def _has_label(values: Values, prefix: str) -> Condition:
    if prefix == "tag:" and values.ignore_case:
        loose = {"values": list(map(folded, values.values)), "ignore_case": False}
        values, prefix = values.model_copy(update=loose), "loose:"
    return values.applied(
        lambda value: search.has_label(lambda label: values.matches(label, value, prefix))
    )


def _has_urn(text: str) -> Condition:
    parts = urn.parse(text)
    return (
        and_(col(Version.uuid) == parts[0], col(Version.version) == parts[1]) if parts else false()
    )


class RequestSearch(_Common):
    request_ids: Values | None = None
    request_states: Values | None = None
    request_types: Values | None = None

    def conditions(self) -> list[Condition]:
        where = selecting(owner=self.session_owner or None, session=self.session or None)
        where += _given(
            [
                (self.provider_ids, col(Request.provider_id)),
                (self.creation_date, col(Request.created_at)),
                (self.last_update, col(Request.changed_at)),
            ]
        )
        if self.request_ids:
            where.append(self.request_ids.applied(_has_request_id))
        if self.request_types:
            where.append(self.request_types.on_constant("INGEST"))
        if self.request_states:
            where.append(self.request_states.applied(_has_state))
        if not any(it and it.mode == "INCLUDE" for it in (self.request_states, self.request_ids)):
            where.append(
                col(Request.state).in_([it for it in RequestState if it not in _FORGOTTEN])
            )
        return where


class Decision(RequestSearch):
    new_versioning_mode: Annotated[str, any_case(DECISIONS, "a decision")]


def _has_request_id(value: str) -> Condition:
    is_row_id = value.isascii() and value.isdecimal() and len(value) < 19
    return (col(Request.request_id) == value) | (
        col(Request.id) == int(value) if is_row_id else false()
    )


def _has_state(value: str) -> Condition:
    state = as_line(value).upper()
    return col(Request.state) == (RequestState.GRANTED if state in _NAMES_FOR_GRANTED else state)
