"""A run must cost what is new, and not what the archive already holds."""

import pickle
import re
import sqlite3
from contextlib import closing
from functools import partial

from sqlalchemy import Engine, event

from tests.support.home import WITH_NOTES

LARGE = "(files|products|requests|aips|labels|terms|messages|sessions)"
# The whole table, or all of one chain's rows. Sparse indexes hold only what needs attention.
WASTEFUL = re.compile(
    rf"SCAN {LARGE}(_\d)?\b|SEARCH {LARGE} .*INDEX (?!\w+_(due|failed))\w+ \(chain=\?\)"
)


def record_statements(log):
    @event.listens_for(Engine, "before_cursor_execute")
    def record(connection, cursor, statement, parameters, context, many):
        if not many and statement.lstrip().startswith(("SELECT", "UPDATE", "DELETE")):
            with log.open("ab") as file:
                values = [bytes(it) if isinstance(it, memoryview) else it for it in parameters]
                file.write(pickle.dumps((statement, values)))


def test_an_index_is_behind_each_query_of_a_run(home):
    home.configure(
        WITH_NOTES, sip={"plugin": "tags", "tags": "T"}, versioning="REPLACE", post_process="delete"
    )
    home.cli("check")  # a migration may read whole tables
    prepare = partial(record_statements, home / "log")
    for name in ("a.dat", "a.txt", "a.txt"):
        home.deliver(name)
        home.run(prepare=prepare)
    searches = ("--tag T", "--observed 2024-06-01", "--bbox 0,0,1,1", "--where orbit>1")
    for command in (
        "restart-errors",
        "retry",
        "explain a",
        *(f"aips {it}" for it in searches),
        "delete a --yes",
    ):
        home.cli(*command.split(), prepare=prepare)

    plans = {}
    with (
        (home / "log").open("rb") as log,
        closing(sqlite3.connect(home / ".dataprovider/dataprovider.db")) as db,
    ):
        while log.peek():
            statement, parameters = pickle.load(log)
            plans[statement] = [
                row[3] for row in db.execute(f"EXPLAIN QUERY PLAN {statement}", parameters)
            ]
    assert len(plans) > 50
    assert {query: plan for query, plan in plans.items() if any(map(WASTEFUL.match, plan))} == {}
