"""Fixed statistics for SQLite's query planner.

With none, it takes every index for selective, and reads a whole chain to find one row. Measured
ones would be no better, as tables go from empty to full within one run.
"""

from sqlalchemy import Connection

_ROWS, _ROWS_IF_SPARSE = 1_000_000, 1000
# Into how many parts a column divides the rows. Any other column singles one out.
# States count as many, since the ones that queries ask for are the rare ones.
_PARTS = {
    **dict.fromkeys(
        (
            "chain",
            "storage",
            "recipient",
            "sort",
            "owner",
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
    execute = connection.exec_driver_sql
    execute("ANALYZE sqlite_master")  # makes the table
    execute("DELETE FROM sqlite_stat1")
    for table, index, is_sparse in execute(_INDEXES).all():
        counts = [_ROWS_IF_SPARSE if is_sparse else _ROWS]
        for (column,) in execute("SELECT name FROM pragma_index_info(?)", (index,)).all():
            counts.append(max(counts[-1] // _PARTS.get(column, _ROWS), 1))
        stat = " ".join(map(str, counts)) + " noskipscan"
        execute("INSERT INTO sqlite_stat1 VALUES (?, ?, ?)", (table, index, stat))
    execute("ANALYZE sqlite_master")  # reads it
