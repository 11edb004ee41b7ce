"""Imported once by the fork server, so that each command starts with its setting-up done.

That is half of a short command's time. What is kept here comes out the same each time: imports,
models, the parser of arguments, and SQL as it is compiled.
"""

import gc
import pkgutil
import sys
import tempfile
from contextlib import chdir
from functools import cache
from importlib import import_module, metadata
from pathlib import Path

import typer.main
from pydantic import BaseModel

import dataprovider
from dataprovider.db import engines
from tests.support import faults

_SLOW_TO_IMPORT = ("__main__", ".env", ".s3", ".buckets", ".s3_bucket", ".ssh_library")
_CHAINS = """
chains:
  warm:
    settle: 0
    files: {data: {paths: [.], glob: "*.dat", mime_type: text/plain}}
    sip: {plugin: tags, tags: warm}
    post_process: delete
"""


class _CompiledStatements(dict):
    """For all engines. SQLAlchemy's own key starts with one engine's dialect."""

    def get(self, key):
        return super().get((key[0].name, *key[1:]))

    def __setitem__(self, key, compiled):
        super().__setitem__((key[0].name, *key[1:]), compiled)


def _import_everything():
    for name in ("alembic.command", "psycopg", "pytest", "hypothesis", "httpx"):
        import_module(name)
    import_module("sqlalchemy.dialects.postgresql.psycopg")
    import_module("tests.support.faults")
    for module in pkgutil.walk_packages(dataprovider.__path__, "dataprovider."):
        if not module.name.endswith(_SLOW_TO_IMPORT):
            for value in vars(import_module(module.name)).values():
                if isinstance(value, type) and BaseModel in value.__mro__[1:]:
                    value.model_rebuild()


def _keep_what_is_set_up():
    create_engine, entry_points, compiled = (
        engines.create_engine,
        metadata.entry_points,
        _CompiledStatements(),
    )
    on_this_path = cache(lambda _path, group: entry_points(group=group))
    metadata.entry_points = lambda **wanted: (
        on_this_path(tuple(sys.path), **wanted)
        if list(wanted) == ["group"]
        else entry_points(**wanted)
    )
    typer.main.get_command = cache(typer.main.get_command)
    faults.inject(
        engines,
        "create_engine",
        lambda *given, **named: create_engine(
            *given, **named, execution_options={"compiled_cache": compiled}
        ),
    )


def _rehearse():
    from tests.support.in_process import command

    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        Path("chains.yaml").write_text(_CHAINS)
        for version in ("first", "second"):
            Path("a.dat").write_text(version)
            assert command("run", "--json").status == 0
        for name in ("status", "products", "files", "aips", "requests", "verify"):
            assert command(name, "--json").status == 0


_import_everything()
_keep_what_is_set_up()
_rehearse()
gc.freeze()
