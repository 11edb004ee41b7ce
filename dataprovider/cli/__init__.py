"""The `dataprovider` command.

Each command imports the modules that it needs only when it runs, so that `--help` is quick.
"""

import atexit
import gc
import os
import signal
import sys
from pathlib import Path
from typing import Annotated

import typer

from dataprovider.cli import (
    accounts,
    aips,
    curate,
    export,
    gaps,
    get,
    init,
    lists,
    output,
    parameters,
    rebuild,
    requests,
    run,
    serve,
    setup,
    status,
    storages,
    verify,
)
from dataprovider.errors import Problem, cause, without_passwords

app = typer.Typer(
    cls=parameters.Commands,
    help="Scan folders, describe products as OAIS SIPs, and keep them in a verified archive.",
    epilog=parameters.example("init && dataprovider run"),
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for module in (
    init,
    setup,
    run,
    serve,
    status,
    lists,
    gaps,
    requests,
    aips,
    curate,
    get,
    verify,
    rebuild,
    storages,
    accounts,
):
    app.add_typer(module.app)
app.add_typer(
    export.app,
    name="export",
    epilog=parameters.example("export bagit --to bags"),
)


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"dataprovider {version('dataprovider')}")
        raise typer.Exit


@app.callback()
def _before_any_command(
    config: Annotated[Path | None, typer.Option("--config", "-c", hidden=True)] = None,
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    if config:  # This lets -c come before the command's name as well as after it.
        os.environ[parameters.CONFIG_VARIABLE] = str(config)


def main() -> None:
    """Runs the command line, and turns an expected error into a message and an exit status."""
    # Collect garbage rarely, because imports make many objects and few reference cycles.
    gc.set_threshold(2_000_000)
    try:
        try:
            app(prog_name="dataprovider")
        finally:
            sys.stdout.flush()
    except BrokenPipeError:  # The reader of the output has gone, as with `| head`.
        os._exit(128 + signal.SIGPIPE)
    except (Problem, OSError) as problem:
        for line in without_passwords(cause(problem)).split("\n"):
            output.warn(line)
        sys.exit(problem.exit_status if isinstance(problem, Problem) else 1)


def program() -> None:
    """Runs `main` as the installed command.

    It leaves through `os._exit`, to save the time that the interpreter takes to free its modules.
    """
    status = 1

    def leave() -> None:
        sys.stderr.flush()
        os._exit(status)

    atexit.register(leave)  # Exit handlers run in reverse order, so this one runs last.
    try:
        main()
    except SystemExit as end:
        status = end.code if isinstance(end.code, int) else int(end.code is not None)
        raise
