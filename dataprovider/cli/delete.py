"""The commands `delete` and `undelete`."""

import sys
from typing import TYPE_CHECKING, Annotated

import typer

from dataprovider.cli import output, parameters
from dataprovider.cli.output import say
from dataprovider.cli.parameters import DEFAULT_CONFIG, AsJson, ConfigFile, argument, example
from dataprovider.errors import BadInput
from dataprovider.names import as_line, as_text

if TYPE_CHECKING:
    from dataprovider.archive.record import Record

app = typer.Typer()

AipName = Annotated[str, argument("AIP")]


@app.command(epilog=example("delete sst_20260301"))
def delete(
    aip: AipName,
    yes: Annotated[bool, typer.Option("--yes", "-y", help="Do not ask.")] = False,
    purge: Annotated[bool, typer.Option("--purge", help="Do not wait for `keep_deleted`.")] = False,
    config: ConfigFile = DEFAULT_CONFIG,
    as_json: AsJson = False,
) -> None:
    """Delete one version of a product.

    AIP is a URN, or a provider id for its latest version.
    """
    from dataprovider.clock import iso
    from dataprovider.commands.delete import Delete

    with parameters.opened(config) as site:
        work = Delete(site, as_text(aip), purge)
        urn, name = work.record.urn, f"{work.record.provider_id} V{work.record.version}"
        if not yes:
            _confirm(name, work.keep)
        with parameters.interruptible() as stop:
            until = work.carry_out(stop)
            if as_json:
                kept = {"keptUntil": iso(until)} if until else {}
                output.emit({"aip": urn, "state": "DELETED"} | kept)
            else:
                say(f"Deleted {name} ({urn}).")
                if until:
                    say(f"Until {iso(until, 'seconds')}, `dataprovider undelete` brings it back.")
                else:
                    say("It cannot be undeleted.")
            work.finish(stop, output.warn)


def _confirm(name: str, keep: float) -> None:
    """Asks before deleting, and raises BadInput unless the answer is yes.

    `keep` is the number of seconds for which the version can be undeleted.
    """
    from dataprovider.clock import duration_text

    terms = f"? It can be undeleted for {duration_text(keep)}." if keep else " for good?"
    print(f"Delete {as_line(name)}{terms} [y/N] ", end="", file=sys.stderr, flush=True)
    if sys.stdin.readline().strip().lower() not in ("y", "yes"):
        raise BadInput("Nothing was deleted. Answer y, or give --yes.")


@app.command(epilog=example("undelete sst_20260301"))
def undelete(aip: AipName, config: ConfigFile = DEFAULT_CONFIG, as_json: AsJson = False) -> None:
    """Bring back a deleted or replaced version.

    AIP is a URN, or a provider id for its latest version.
    """
    from dataprovider.commands.delete import undelete

    def show(record: "Record") -> None:
        if as_json:
            output.emit({"aip": record.urn, "state": "STORED"})
        else:
            say(f"Undeleted {record.provider_id} V{record.version} ({record.urn}).")

    with parameters.interruptible() as stop, parameters.opened(config) as site:
        undelete(site, as_text(aip), stop, output.warn, show)
