"""Turns the search parameters of REGARDS' ingest routes into SQL conditions on our tables.

A restriction is REGARDS' word for one filter: values to include or exclude (`Values`), or a range
of dates (`Dates`).
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from datetime import datetime
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator
from pydantic.alias_generators import to_camel
from sqlalchemy import ColumnElement, Text, and_, cast, false, func, literal, or_, true, type_coerce
from sqlmodel import col

from dataprovider.archive import collections
from dataprovider.archive.catalogue import criteria, search
from dataprovider.archive.catalogue.catalogue import IS_LIVE
from dataprovider.archive.catalogue.search import Search
from dataprovider.archive.catalogue.tables import Standing, Version, aips
from dataprovider.archive.catalogue.terms import Comparison
from dataprovider.commands.selection import Selection
from dataprovider.config.settings import Config
from dataprovider.db.database import Database
from dataprovider.db.queries import AnyColumn, Condition, among
from dataprovider.db.schema import AnyText
from dataprovider.errors import BadInput
from dataprovider.formats.faults import any_case
from dataprovider.ingest.request import Request, requests
from dataprovider.ingest.request_handling import DECISIONS, selecting
from dataprovider.ingest.request_states import RequestState
from dataprovider.names import as_line, folded
from dataprovider.oais import urn
from dataprovider.web.api import error_types
from dataprovider.web.context import seconds

_MATCHES: dict[str, Callable[[str, str], bool]] = {
    "STRICT": str.__eq__,
    "STARTS_WITH": str.startswith,
    "CONTAINS": str.__contains__,
    "ENDS_WITH": str.endswith,
}
_MOST_COMPARISONS, _MOST_PATTERNS = 20, 200
# REGARDS has these three states where we have only GRANTED.
_NAMES_FOR_GRANTED = ("TO_SCHEDULE", "CREATED", "RUNNING")
# REGARDS forgets a request once it has succeeded or been denied. A search therefore leaves out
# these states, unless it names the states or the request ids to include.
_FORGOTTEN = (RequestState.SUCCESS, RequestState.DENIED, RequestState.DELETED)
# This is the end of an AIP's URN, `UUID:V2`, as an SQL expression.
_NUMBERED = type_coerce(aips.c.uuid.concat(":V").concat(cast(aips.c.version, Text)), Text)


class _Parameters(BaseModel):
    # A filter that is not understood must not widen what a retry or a decision applies to.
    model_config = ConfigDict(alias_generator=to_camel, coerce_numbers_to_str=True, extra="forbid")

    @model_validator(mode="before")
    @classmethod
    def _without_nulls(cls, given: Any) -> Any:
        """Drops known members that are null, which is how Java clients write unset ones."""
        known = {field.alias for field in cls.model_fields.values()}
        if not isinstance(given, dict):
            return given
        return {key: value for key, value in given.items() if value is not None or key not in known}


class Values(_Parameters):
    values: list[str] = []
    mode: Annotated[Literal["INCLUDE", "EXCLUDE"], any_case(["INCLUDE", "EXCLUDE"], "a mode")] = (
        "INCLUDE"
    )
    match_mode: Annotated[str, any_case(_MATCHES, "a match mode")] = "STRICT"
    ignore_case: bool = False

    @model_validator(mode="after")
    def _has_few_patterns(self) -> Self:
        if self.match_mode != "STRICT" and len(self.values) > _MOST_PATTERNS:
            raise ValueError(f"{self.match_mode} takes {_MOST_PATTERNS} values at most.")
        return self

    @property
    def is_exact(self) -> bool:
        return self.match_mode == "STRICT" and not self.ignore_case

    def applied(self, found: Condition) -> Condition:
        """Returns the condition, negated if the mode is EXCLUDE."""
        return ~found if self.mode == "EXCLUDE" else found

    def on(self, db: Database, column: AnyColumn) -> Condition:
        return self.applied(self.matches(db, column))

    def matches(self, db: Database, column: AnyColumn, prefix: str = "") -> Condition:
        """Returns the condition that the column is `prefix` followed by a match for a value.

        It does not apply EXCLUDE. It uses string functions instead of LIKE, because LIKE ignores
        case on SQLite and not on PostgreSQL.
        """
        if self.is_exact:
            values = [prefix + value for value in self.values]
            return among(db.engine, type_coerce(column, AnyText), values)
        text: ColumnElement[str] = func.substr(column, len(prefix) + 1, type_=AnyText)
        values = [value if value.isprintable() else as_line(value) for value in self.values]
        if self.ignore_case:
            text, values = func.lower(text, type_=AnyText), list(map(str.lower, values))
        ways: dict[str, Callable[[str], Condition]] = {
            "STARTS_WITH": lambda part: func.substr(text, 1, len(part)) == part,
            "ENDS_WITH": lambda part: func.substr(text, func.length(text) - len(part) + 1) == part,
            "CONTAINS": lambda part: func.replace(text, part, "") != text,
        }
        way = ways.get(self.match_mode)
        found = or_(false(), *map(way, values)) if way else among(db.engine, text, values)
        return and_(func.substr(column, 1, len(prefix)) == prefix, found)

    def chosen(self, names: Iterable[str], is_any_case: bool = True) -> list[str]:
        """Returns the names that match one of the values. It does not apply EXCLUDE."""
        way = _MATCHES[self.match_mode]
        fold = str.upper if is_any_case or self.ignore_case else str
        return [
            name for name in names if any(way(fold(name), fold(value)) for value in self.values)
        ]

    def on_constant(self, constant: str) -> Condition:
        """Returns the condition for a field that has the same value in every row."""
        return self.applied(true() if self.chosen([constant]) else false())


class Dates(_Parameters):
    after: datetime | None = None
    before: datetime | None = None

    def on(self, _: Database, column: AnyColumn) -> Condition:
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

    def owners(self, config: Config) -> list[str]:
        """Returns the session owner asked for, with any other names that its chain has had."""
        return config.names_of(self.session_owner) if self.session_owner else []


def _given(
    db: Database, pairs: Sequence[tuple[Values | Dates | None, AnyColumn]]
) -> list[Condition]:
    """Returns a condition for each restriction that the client gave, on its column."""
    return [restriction.on(db, column) for restriction, column in pairs if restriction]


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
    # REGARDS lacks the members below. They work as the filters of `dataprovider aips` do.
    observed: str | None = None
    where: list[str] | str = []
    name: str | None = None
    bbox: list[float] | str | None = None
    intersects: dict[str, Any] | None = None
    collection: list[str] | str = []
    undated: bool = False
    unplaced: bool = False
    held: bool = False
    limit: Annotated[int, Field(ge=1, le=10**9)] | None = None

    def search(self, db: Database, config: Config) -> Search:
        box = ",".join(map(str, self.bbox)) if isinstance(self.bbox, list) else self.bbox
        comparisons = [self.where] if isinstance(self.where, str) else self.where
        if len(comparisons) > _MOST_COMPARISONS:
            raise BadInput(f"where: at most {_MOST_COMPARISONS} conditions are taken.")
        wanted = [self.collection] if isinstance(self.collection, str) else self.collection
        return Search(
            all_versions=True,
            owners=self.owners(config),
            placements=collections.placements_named(db, config, wanted) if wanted else None,
            session=self.session or None,
            box=criteria.parse_box(box) if box else None,
            observed=None if self.observed is None else criteria.parse_observed(self.observed),
            comparisons=list(map(Comparison.parse, comparisons)),
            name=self.name,
            shape=criteria.parse_shape(self.intersects, "intersects") if self.intersects else None,
            is_undated=self.undated,
            is_unplaced=self.unplaced,
            is_held=self.held,
            more=self._restrictions(db, config),
            limit=self.limit,
        )

    def _restrictions(self, db: Database, config: Config) -> list[Condition]:
        where = _given(
            db,
            [
                (self.provider_ids, col(Version.provider_id)),
                (self.aip_ip_types, col(Version.ip_type)),
                (self.creation_date, col(Version.stored_at)),
            ],
        )
        if self.last_update:
            as_stored = and_(aips.c.edited_at.is_(None), self.last_update.on(db, aips.c.stored_at))
            as_edited = and_(
                aips.c.edited_at.is_not(None), self.last_update.on(db, aips.c.edited_at)
            )
            where.append(as_stored | as_edited)
        if self.last is not None:
            where.append(
                col(Version.standing) == (Standing.LATEST if self.last else Standing.OLDER)
            )
        if self.aip_ids:
            where.append(_has_urn(db, self.aip_ids, config.tenant))
        if self.origin_urn:
            where.append(search.has_label(lambda label: label == f"origin:{self.origin_urn}"))
        for values, constant in ((self.aip_states, "STORED"), (self.dissemination_status, "NONE")):
            where += [values.on_constant(constant)] if values else []
        for values, kind in (
            (self.tags, "tag"),
            (self.categories, "category"),
        ):
            where += [_has_label(db, values, f"{kind}:")] if values else []
        if self.storages:
            where.append(_is_in_storage(self.storages, config.storages))
        return where

    def selection(self, db: Database, config: Config) -> Selection:
        """Returns the selection for a route that changes AIPs. Raises BadInput if it is missing.

        A member that every AIP meets, or that is empty, does not count as a selection.
        """
        given = {name: getattr(self, name) for name in AipSearch.model_fields}
        for name in ("aip_states", "dissemination_status", "last", "limit"):
            del given[name]
        if not any(map(_narrows, given.values())):
            raise BadInput(
                "Nothing was changed: say which AIPs, with a member such as providerIds."
            )
        text = self.model_dump_json(
            by_alias=True, exclude_defaults=True, include=set(AipSearch.model_fields)
        )
        found = self.search(db, config)
        # Every AIP here is STORED, so not even an irrevocable deletion reaches a kept version.
        return Selection(text, search=replace(found, more=[*found.more, IS_LIVE]))


def _narrows(member: object) -> bool:
    if isinstance(member, Values):
        return any(member.values) and (member.is_exact or all(member.values))
    return bool(member.after or member.before) if isinstance(member, Dates) else bool(member)


class AipDeletion(AipSearch):
    # IRREVOCABLY does as `delete --purge`, and BY_STATE as `delete`.
    deletion_mode: Annotated[str, any_case(["BY_STATE", "IRREVOCABLY"], "a deletion mode")]
    reason: str | None = None  # REGARDS lacks this member.


class AipUpdate(_Parameters):
    criteria: AipSearch = AipSearch()
    add_tags: list[str] = []
    remove_tags: list[str] = []
    add_categories: list[str] = []
    remove_categories: list[str] = []
    remove_storages: list[str] = []
    update_dissemination_info: list[Any] = []
    reason: str | None = None  # REGARDS lacks this member.

    @model_validator(mode="after")
    def _can_be_honoured(self) -> Self:
        if self.remove_storages:
            raise ValueError("removeStorages has no counterpart here. See `dataprovider retire`.")
        if self.update_dissemination_info:
            raise ValueError("updateDisseminationInfo has no counterpart here.")
        return self


def _is_in_storage(values: Values, names: Iterable[str]) -> Condition:
    # The column holds the names of a version's storages, each between two line ends.
    column, chosen = col(Version.storages), values.chosen(names, is_any_case=False)
    holds = (func.replace(column, f"\n{name}\n", "") != column for name in chosen)
    return values.applied(or_(false(), *holds))


def _has_label(db: Database, values: Values, prefix: str) -> Condition:
    """Returns the condition on a version's tags or categories, whichever `prefix` names.

    The catalogue indexes both as labels. It also indexes each tag in folded form under `loose:`,
    which serves a search that ignores case.
    """
    if prefix == "tag:" and values.ignore_case:
        loose = {"values": list(map(folded, values.values)), "ignore_case": False}
        values, prefix = values.model_copy(update=loose), "loose:"
    return values.applied(search.has_label(lambda label: values.matches(db, label, prefix)))


def urn_in(tenant: str) -> ColumnElement[str]:
    """Returns an SQL expression that builds an AIP's URN from its row."""
    start = literal("URN:AIP:").concat(col(Version.ip_type)).concat(f":{tenant}:")
    return start.concat(_NUMBERED)


def _has_urn(db: Database, values: Values, tenant: str) -> Condition:
    if not values.is_exact:
        return values.on(db, urn_in(tenant))
    parts = list(filter(None, map(urn.parse, values.values)))
    by_index = among(db.engine, aips.c.uuid, [uuid for uuid, _ in parts])
    numbered = [f"{uuid}:V{version}" for uuid, version in parts]
    return values.applied(by_index & among(db.engine, _NUMBERED, numbered))


class RequestSearch(_Common):
    request_ids: Values | None = None
    request_states: Values | None = None
    request_types: Values | None = None
    error_types: Values | None = None

    def conditions(self, db: Database, config: Config) -> list[Condition]:
        where = selecting(owners=self.owners(config), session=self.session or None)
        where += _given(
            db,
            [
                (self.provider_ids, col(Request.provider_id)),
                (self.creation_date, col(Request.created_at)),
                (self.last_update, col(Request.changed_at)),
            ],
        )
        if self.request_ids:
            where.append(_has_request_id(db, self.request_ids))
        if self.request_types:
            where.append(self.request_types.on_constant("INGEST"))
        if self.request_states:
            where.append(_has_state(self.request_states))
        if types := self.error_types:
            chosen = types.chosen(set(error_types.BY_CODE.values()))
            where.append(types.applied(error_types.COLUMN.in_(chosen)))
        if not any(
            given and given.mode == "INCLUDE" for given in (self.request_states, self.request_ids)
        ):
            where.append(
                col(Request.state).in_([state for state in RequestState if state not in _FORGOTTEN])
            )
        return where


class Decision(RequestSearch):
    new_versioning_mode: Annotated[str, any_case(DECISIONS, "a decision")]
    allow_older: bool = False  # REGARDS lacks this member.


def _has_request_id(db: Database, values: Values) -> Condition:
    """Returns the condition on a request's id. A number also matches the id of its row."""
    row_ids = [int(it) for it in values.values if it.isascii() and it.isdecimal() and len(it) < 19]
    by_row = among(db.engine, requests.c.id, row_ids)
    return values.applied(values.matches(db, col(Request.request_id)) | by_row)


def _has_state(values: Values) -> Condition:
    chosen = values.chosen([*RequestState, *_NAMES_FOR_GRANTED])
    states = {RequestState.GRANTED if name in _NAMES_FOR_GRANTED else name for name in chosen}
    return values.applied(col(Request.state).in_(states))
