"""Paging and sorting for the dashboard's lists."""

from typing import Annotated

from fastapi import Query

from dataprovider.errors import BadInput
from dataprovider.formats.faults import not_one_of

PAGE_SIZE = 25
PageNumber = Annotated[int, Query(alias="page", ge=0, lt=2**31)]
OtherPage = Annotated[int, Query(ge=0, lt=2**31)]  # This is for a page's further lists.


def window(number: int, size: int = PAGE_SIZE) -> slice:
    """Returns the slice of rows to fetch for a page, with one row more than the page shows.

    The extra row tells whether there is a next page, without a count of all the rows.
    """
    return slice(number * size, (number + 1) * size + 1)


def order(sort: str, **columns: str) -> str:
    """Returns the name of the column to sort by, after a `-` if the order is descending.

    `columns` maps each sort key to its column. With no `sort`, the newest rows come first.
    """
    columns, key = {"time": "id"} | columns, (sort or "-time").removeprefix("-")
    if key not in columns:
        raise BadInput(not_one_of(key, columns, "something to sort by"))
    return "-" * (sort or "-").startswith("-") + columns[key]
