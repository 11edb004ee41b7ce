"""What the dashboard's lists share: their pages, their order and their filters."""

from typing import Annotated

from fastapi import Query

from dataprovider.errors import BadInput
from dataprovider.formats.faults import not_one_of

PAGE_SIZE = 25
PageNumber = Annotated[int, Query(alias="page", ge=0, lt=2**31)]


def window(number: int) -> slice:
    """One more than a page, which tells whether there is a next without counting them all."""
    return slice(number * PAGE_SIZE, (number + 1) * PAGE_SIZE + 1)


def order(sort: str, **columns: str) -> str:
    """The column that `sort` stands for, with its `-`. The newest come first by default."""
    columns, key = {"time": "id"} | columns, (sort or "-time").removeprefix("-")
    if key not in columns:
        raise BadInput(not_one_of(key, columns, "something to sort by"))
    return "-" * (sort or "-").startswith("-") + columns[key]
