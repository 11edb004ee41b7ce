"""Sorts and pages the results of the REST API, and wraps them as REGARDS does."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Annotated, Any, TypeVar

from fastapi import Depends, Query
from pydantic import BaseModel
from sqlalchemy import Select, desc

from dataprovider.db import queries
from dataprovider.db.database import Database
from dataprovider.errors import BadInput
from dataprovider.formats.faults import not_one_of
from dataprovider.formats.json import Json

T = TypeVar("T")
Row = TypeVar("Row")

_LARGEST = 2000


class Entity(BaseModel):
    content: Json
    links: list[Json] = []


def entity(content: Json) -> Entity:
    return Entity(content=_without_nulls(content))


def _without_nulls(shown: Json) -> Json:
    """Removes null members at any depth, as REGARDS does. An AIP or a SIP is left unchanged."""

    def inner(value: Any) -> Any:
        if isinstance(value, list):
            return [inner(item) for item in value]
        return _without_nulls(value) if isinstance(value, dict) else value

    return {
        key: value if key in ("aip", "sip") else inner(value)
        for key, value in shown.items()
        if value is not None
    }


class PageMetadata(BaseModel):
    size: int
    totalElements: int
    totalPages: int
    number: int


class Page(BaseModel):
    content: list[Entity]
    links: list[Json] = []
    metadata: PageMetadata


class Paging:
    """The `page`, `size` and `sort` parameters of a request. It builds the page they ask for."""

    def __init__(
        self,
        page: Annotated[int, Query(ge=0, lt=2**31, description="From 0.")] = 0,
        size: Annotated[int, Query(ge=1, lt=2**31, description=f"At most {_LARGEST}.")] = 20,
        sort: Annotated[list[str] | None, Query(description="`field,asc` or `field,desc`.")] = None,
    ) -> None:
        self.number, self.size = page, min(size, _LARGEST)
        self._sort = [key for text in sort or () for key in _keys(text)]
        self.window = slice(page * self.size, (page + 1) * self.size)

    def _order(self, fields: Mapping[str, T]) -> list[tuple[T, bool]]:
        """Returns each field to sort by, with True if it is descending. Raises BadInput."""
        for name, _ in self._sort:
            if name not in fields:
                fault = not_one_of(name, fields, "a field to sort by, and has no counterpart here")
                raise BadInput(f"sort: {fault}")
        return [(fields[name], descending) for name, descending in self._sort]

    def of(self, items: Sequence[Json], total: int) -> Page:
        """Wraps items that are already cut to this page. `total` counts those of all pages."""
        pages = -(-total // self.size)
        metadata = PageMetadata(
            size=self.size, totalElements=total, totalPages=pages, number=self.number
        )
        return Page(content=[entity(item) for item in items], metadata=metadata)

    def of_list(self, items: list[Json], fields: Mapping[str, Callable[[Json], Any]]) -> Page:
        """Sorts a whole list in place, and returns this page. `fields` has the sort keys."""
        for key, descending in reversed(self._order(fields)):
            items.sort(key=partial(_rank, key), reverse=descending)
        return self.of(items[self.window], len(items))

    def of_table(
        self,
        db: Database,
        query: Select[Row],
        where: Sequence[queries.Condition],
        fields: Mapping[str, Any],
        show: Callable[[Row], Json],
    ) -> Page:
        """Returns this page of a query's rows, each turned into JSON by `show`.

        `fields` maps the names that a client may sort by to columns. It must have `id`, which
        breaks ties. A name whose value is the same for every row maps to None.
        """
        order = [
            desc(column) if descending else column
            for column, descending in self._order(fields)
            if column is not None
        ]
        query = query.where(*where).order_by(*order, fields["id"])
        found = db.find(query.slice(self.window.start, self.window.stop))
        total = queries.count(db, query.column_descriptions[0]["entity"], *where)
        return self.of([show(row) for row in found], total)


def _keys(text: str) -> list[tuple[str, bool]]:
    """Parses a `sort` parameter into pairs of a field's name and whether it is descending.

    As in Spring, the direction at the end of `a,b,desc` applies to every field before it.
    """
    names = [name for name in map(str.strip, text.split(",")) if name]
    way = names.pop().lower() if names and names[-1].lower() in ("asc", "desc") else "asc"
    return [(name, way == "desc") for name in names]


def _rank(key: Callable[[Json], Any], item: Json) -> tuple[bool, Any]:
    """Returns a sort key that puts None after every other value."""
    return (value := key(item)) is None, value


Pageable = Annotated[Paging, Depends()]
