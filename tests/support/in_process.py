"""Runs commands in this process, much more quickly, for a test that needs very many."""

import gc
import io
import os
import sqlite3
from contextlib import ExitStack, closing, contextmanager, redirect_stderr
from functools import cache, lru_cache
from importlib import metadata
from itertools import count
from typing import NamedTuple
from unittest.mock import patch

import typer.main
from sqlalchemy import Engine, event

from dataprovider import cli
from dataprovider.cli import output
from dataprovider.config import loading
from dataprovider.db import engines
from tests.support import faults

# What takes a command long to set up, and comes out the same each time.
_KEPT = [
    (engines, "sqlite_engine", cache(engines.sqlite_engine)),
    (loading, "parse", lru_cache(8)(loading.parse)),
    (metadata, "entry_points", cache(metadata.entry_points)),
    (typer.main, "get_command", cache(typer.main.get_command)),
    (gc, "set_threshold", lambda *_: None),
]


class Result(NamedTuple):
    status: int
    out: str
    err: str


def command(*arguments):
    out, err = io.TextIOWrapper(io.BytesIO(), "utf-8"), io.StringIO()
    with ExitStack() as stack:
        for replacement in (*_KEPT, (output, "_stdout", out)):
            stack.enter_context(patch.object(*replacement))
        stack.enter_context(patch("sys.argv", ["dataprovider", *map(str, arguments)]))
        stack.enter_context(redirect_stderr(err))
        stack.callback(gc.unfreeze)
        try:
            cli.main()
        except SystemExit as end:
            status = end.code or 0
    out.seek(0)
    return Result(status, out.read(), err.getvalue())


def killed_command(step, *arguments):
    """In a forked process, which gets SIGKILL after its n-th commit, flush, rename or removal."""
    if pid := os.fork():
        os.waitpid(pid, 0)
        return
    faults.command_pid, next_step = os.getpid(), faults.step_counter()

    def passing(*_):
        if next_step() == step:
            faults.die()

    def guarded(original):
        return lambda *given, **named: (original(*given, **named), passing())[0]

    try:
        event.listen(Engine, "commit", passing)
        for name in ("write", "fsync", "replace", "rename", "unlink"):
            setattr(os, name, guarded(getattr(os, name)))
        command(*arguments)
    finally:
        os._exit(0)


def back_up(database, backup):
    with closing(sqlite3.connect(database)) as source, closing(sqlite3.connect(backup)) as copy:
        source.backup(copy)


@contextmanager
def backing_up_at(step, database, backup):
    """Just before the n-th commit."""
    steps = count(1)

    def passing(_):
        if next(steps) == step:
            back_up(database, backup)

    event.listen(Engine, "commit", passing)
    try:
        yield
    finally:
        event.remove(Engine, "commit", passing)
