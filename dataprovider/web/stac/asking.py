"""Parses and checks a STAC item search, given as query parameters or as a JSON body."""

import base64
import math
import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated, Any, Literal, NamedTuple

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, model_validator
from sqlalchemy import ColumnElement, case

from dataprovider import clock
from dataprovider.archive.catalogue import criteria, paging
from dataprovider.archive.catalogue.paging import Key, SortKey
from dataprovider.archive.catalogue.search import Search
from dataprovider.archive.catalogue.tables import TIME, aips
from dataprovider.db.database import Database
from dataprovider.errors import BadInput, Problem
from dataprovider.formats import json
from dataprovider.formats.faults import not_one_of
from dataprovider.formats.json import Json
from dataprovider.oais import geometry
from dataprovider.oais.observed import Period
from dataprovider.service.callers import Caller
from dataprovider.web.stac import filters

if TYPE_CHECKING:
    from dataprovider.oais.footprints import Shape

_MOST_ITEMS = 1000
_RFC_3339 = re.compile(
    r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(\.\d+)?(Z|[+-]\d\d:[0-5]\d)", re.I | re.A
)
_SORTS: dict[str, ColumnElement[Any]] = {
    "datetime": TIME,
    "start_datetime": TIME,
    "created": aips.c.stored_at,
    "id": aips.c.provider_id,
    "title": aips.c.provider_id,
    "collection": aips.c.placement,
}
_AS_A_LIST = BeforeValidator(lambda given: [given] if isinstance(given, str) else given)
_Names = Annotated[list[str], Field(max_length=_MOST_ITEMS), _AS_A_LIST]


class Limits(NamedTuple):
    """The most that one search may cost."""

    positions: int  # A geometry may have this many.
    ids: int
    files: float  # A page ends early once its items have this many.
    missed_footprints: float  # See `paging.following`.
    cuts_the_limit: bool  # A `limit` that is too high is lowered, and not refused.


WITH_A_TOKEN = Limits(5000, _MOST_ITEMS, math.inf, math.inf, cuts_the_limit=True)
WITH_NO_TOKEN = Limits(500, 20, 5000, 10_000, cuts_the_limit=False)


def limits_of(caller: Caller) -> Limits:
    return WITH_NO_TOKEN if caller.is_anonymous else WITH_A_TOKEN


class SortBy(BaseModel):
    field: str
    direction: Literal["asc", "desc"] = "asc"


class ItemSearch(BaseModel):
    # An unknown filter is refused, because ignoring it would return too many items.
    model_config = ConfigDict(extra="forbid")

    bbox: list[float] | None = None
    intersects: dict[str, Any] | None = None
    datetime: str | None = None
    ids: _Names | None = None
    collections: _Names | None = None
    limit: int = Field(default=10, ge=1, description=f"At most {_MOST_ITEMS:,} are given.")
    sortby: Annotated[list[SortBy], Field(max_length=len(_SORTS))] | None = None
    token: str | None = Field(default=None, description="From a `next` link.")
    filter: str | dict[str, Any] | None = None
    filter_lang: Literal["cql2-text", "cql2-json"] | None = Field(default=None, alias="filter-lang")
    filter_crs: str | None = Field(default=None, alias="filter-crs")

    @model_validator(mode="before")
    @classmethod
    def _without_the_harmless(cls, given: Any) -> Any:
        """Drops nulls, and `f` and `fields`, which are safe to ignore as they filter no item."""
        if not isinstance(given, dict):
            return given
        return {
            key: value
            for key, value in given.items()
            if value is not None and key not in ("f", "fields")
        }

    def page_size(self, limits: Limits) -> int:
        if self.limit > _MOST_ITEMS and not limits.cuts_the_limit:
            raise BadInput(f"limit: it is at most {_MOST_ITEMS:,}. Follow the `next` links.")
        return min(self.limit, _MOST_ITEMS)

    def wanted(
        self,
        db: Database,
        collections: dict[str, list[str]],
        limits: Limits,
    ) -> Search:
        """Returns the catalogue's form of this search, given its collections' placements."""
        if len(self.ids or ()) > limits.ids:
            raise BadInput(f"ids: with no token, give at most {limits.ids}.")
        placements = [key for keys in collections.values() for key in keys]
        more = [paging.is_named(db, self.ids)] if self.ids else []
        if self.filter is not None:
            more += filters.conditions(db, self.filter, self.filter_lang, collections)
        return Search(
            placements=placements if self.collections else None,
            dated=_period(self.datetime) if self.datetime else None,
            shape=self._shape(limits),
            more=more,
        )

    def order(self, collections: dict[str, list[str]]) -> Sequence[SortKey]:
        names = {key: name for name, keys in collections.items() for key in keys}
        return [_sort_key(asked, names) for asked in self.sortby or ()] or paging.NEWEST_FIRST

    def after(self, order: Sequence[SortKey]) -> Key | None:
        """Returns the sort key of the previous page's last item, or None for the first page.

        The key comes from the token. Raises BadInput if it does not fit the order of this search.
        """
        if not self.token:
            return None
        kinds = [
            float if sort.column is TIME or sort.column is aips.c.stored_at else str
            for sort in order
        ]
        try:
            key = json.loads(base64.urlsafe_b64decode(self.token))
            if list(map(type, key)) == [*kinds, str] and "\0" not in "".join(map(str, key)):
                return list(key)
        except (ValueError, TypeError):
            pass
        raise BadInput("token: it is not from a `next` link of this search.")

    def _shape(self, limits: Limits) -> "Shape | None":
        from dataprovider.oais import footprints

        if self.bbox is not None and self.intersects is not None:
            raise BadInput("Give `bbox` or `intersects`, not both.")
        if self.intersects is not None:
            return _geometry(self.intersects, limits.positions)
        if self.bbox is None:
            return None
        if len(self.bbox) not in (4, 6):
            raise BadInput("bbox: it needs 4 numbers, or 6 with heights.")
        half = len(self.bbox) // 2
        sides = ",".join(map(str, [*self.bbox[:2], *self.bbox[half : half + 2]]))
        return footprints.of_box(*criteria.parse_box_of_a_map(sides))


def token_for(key: Key) -> str:
    """Returns the token of the page that follows the item with this sort key."""
    return base64.urlsafe_b64encode(json.dumps(list(key))).decode()


def from_query(given: dict[str, str | None]) -> Json:
    """Turns the query parameters of a GET search into the body of the same POST search."""
    body: Json = {key: text for key, text in given.items() if text}
    for key in body.keys() & {"bbox", "ids", "collections", "sortby"}:
        body[key] = body[key].split(",")
    # The + of an ascending field arrives as a space, since that is what + means in a query.
    if "sortby" in body:
        body["sortby"] = [
            {"field": field.lstrip("+- "), "direction": "desc" if field.startswith("-") else "asc"}
            for field in body["sortby"]
        ]
    if "intersects" in body:
        body["intersects"] = json.parse(body["intersects"].encode(), "intersects")
    return body


def _geometry(given: Json, most_positions: int) -> "Shape":
    try:
        if not geometry.type_of(given) or any(geometry.faults({"geometry": given})):
            geometry.checked_for_shape(given)
            raise Problem("its longitudes must be within 180 degrees, and its latitudes within 90")
    except RecursionError:
        raise BadInput("intersects: it is nested too deeply.") from None
    except Problem as problem:
        raise BadInput(f"intersects: {problem}") from None
    if sum(map(len, geometry.lines(given))) > most_positions:
        raise BadInput(f"intersects: it has over {most_positions:,} positions. Simplify it.")
    return criteria.parse_plain_shape(given, "intersects")


def _period(text: str) -> Period:
    ends = [None if part in ("", "..") else part for part in text.split("/")]
    if len(ends) > 2 or not any(ends) or not all(map(_RFC_3339.fullmatch, filter(None, ends))):
        raise BadInput(
            "datetime: write 2024-06-01T12:00:00Z, or START/END with .. for an open end."
        )
    try:
        moments = [clock.parse_date(part.upper()) if part else None for part in ends]
    except ValueError as error:
        raise BadInput(f"datetime: {error}") from None
    start = -criteria.EVER if moments[0] is None else moments[0]
    end = criteria.EVER if moments[-1] is None else moments[-1]
    if start > end:
        raise BadInput("datetime: it ends before it starts.")
    return start, end


def _sort_key(asked: SortBy, collections: dict[str, str]) -> SortKey:
    """Returns what to sort by. `collections` gives the collection of each placement."""
    if (name := asked.field.removeprefix("properties.")) not in _SORTS:
        raise BadInput(f"sortby: {not_one_of(name, _SORTS, 'something to sort by')}")
    column = _SORTS[name]
    if column is aips.c.placement and any(key != own for key, own in collections.items()):
        column = case(collections, value=column, else_=column)
    return SortKey(column, asked.direction == "desc")
