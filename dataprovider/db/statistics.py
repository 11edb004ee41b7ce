"""Gives SQLite's query planner fixed statistics.

With none, the planner assumes that every index is selective, and may read all the rows of a chain
to find one. Measured statistics would be no better, as tables go from empty to full within one run.
A test checks that an index is behind each query of a run.
"""

from sqlalchemy import Connection

_ROWS, _ROWS_IF_SPARSE = 1_000_000, 1000
# This is how many distinct values each column is said to have. Any other counts as unique.
# A state column is said to have many, since queries ask for the rare states.
_PARTS = {
    **dict.fromkeys(
        (
            "chain",
            "storage",
            "recipient",
            "sort",
            "owner",
            "placement",
            "work",
            "lane",
            "topic",
            "received",
            "replaced",
            "standing",
        ),
        2,
    ),
    **dict.fromkeys(("state", "sip_state", "label"), 1000),
    **dict.fromkeys(("session", "run", "claim"), 10_000),
}
_INDEXES = """
    SELECT tables.name, indexes.name, indexes.partial
    FROM sqlite_master AS tables, pragma_index_list(tables.name) AS indexes
    WHERE tables.type = 'table'
"""


def install(connection: Connection) -> None:
    """Replaces the planner's statistics with fixed ones, for every index."""
    execute = connection.exec_driver_sql
    execute("ANALYZE sqlite_master")  # This creates the table sqlite_stat1.
    execute("DELETE FROM sqlite_stat1")
    for table, index, is_sparse in execute(_INDEXES).all():
        counts = [_ROWS_IF_SPARSE if is_sparse else _ROWS]
        for (column,) in execute("SELECT name FROM pragma_index_info(?)", (index,)).all():
            counts.append(max(counts[-1] // _PARTS.get(column, _ROWS), 1))
        stat = " ".join(map(str, counts)) + " noskipscan"
        execute("INSERT INTO sqlite_stat1 VALUES (?, ?, ?)", (table, index, stat))
    execute("ANALYZE sqlite_master")  # This makes the planner load the new statistics.
