"""Finds when waiting work is due.

Each kind of work keeps its due time on its own row, and not in a common table of jobs. So a row's
state and its next work always change in the same commit.
"""

from collections.abc import Sequence
from typing import Any

from sqlalchemy import Connection, bindparam, func, select
from sqlalchemy.sql.elements import KeyedColumnElement

from dataprovider.db.database import Database
from dataprovider.db.queries import Condition


class DueColumn:
    """A column that says when a row's work is due. 0 means at once, and NULL means no work.

    `per` names the columns that divide the rows into queues, such as one queue for each chain.
    """

    def __init__(
        self, column: KeyedColumnElement[Any], per: Sequence[KeyedColumnElement[Any]] = ()
    ) -> None:
        self._column, self._keys = column, [key.name for key in per]
        in_the_queue = [key == bindparam(key.name) for key in per]
        # The service asks many times a second, and making a query costs more than running it.
        self._earliest = select(func.min(column)).where(*in_the_queue, column.is_not(None))

    def earliest(self, connection: Connection, *queue: str) -> float | None:
        """Returns when the first work is due, or None. Give a value for each column of `per`."""
        due: float | None = connection.scalar(
            self._earliest, dict(zip(self._keys, queue, strict=True))
        )
        return due

    def make_all_due(self, db: Database, *where: Condition) -> None:
        """Makes the matching rows due at once.

        A command calls this when it starts, as an operator may have mended the cause of the waits.
        """
        is_waiting = (*where, self._column > 0)
        # Most often nothing waits, and a read is much cheaper than a commit.
        if db.scalar(select(self._column).where(*is_waiting).limit(1)):
            with db.write() as connection:
                table = self._column.table
                connection.execute(table.update().where(*is_waiting).values({self._column: 0}))
