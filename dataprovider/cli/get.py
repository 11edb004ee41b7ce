"""The command that restores AIPs' files."""

import time
from collections import Counter
from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated

import typer

from dataprovider.cli import output, parameters
from dataprovider.cli.filters import AipFilters, with_option_groups
from dataprovider.cli.parameters import DEFAULT_CONFIG, AsJson, ConfigFile, argument, example
from dataprovider.errors import BadInput, NotFound, Unavailable
from dataprovider.names import as_text, size_text

if TYPE_CHECKING:
    from dataprovider.archive.export.get import Getter
    from dataprovider.archive.record import Record, StoredFile
    from dataprovider.service.site import Site

app = typer.Typer()


@app.command(epilog=example("get sst_20260301 --to restored"))
@with_option_groups
def get(
    to: parameters.Target,
    filters: AipFilters,
    names: Annotated[
        list[str] | None,
        argument("AIP"),
    ] = None,
    tree: Annotated[
        bool, typer.Option("--tree", help="Lay the files out as their sources lay.")
    ] = False,
    config: ConfigFile = DEFAULT_CONFIG,
    as_json: AsJson = False,
) -> None:
    """Restore the files of AIPs, verified.

    AIP is a URN, or a provider id for its latest version.
    """
    from dataprovider.archive.export.get import Getter

    if bool(names) == (filters != AipFilters()):
        raise BadInput("Either name the AIPs, or choose them with the filters of `aips`.")
    if to.exists() and not to.is_dir():
        raise BadInput(f"--to needs a folder, and {to} is a file.")
    problems: Counter[str] = Counter()
    with parameters.interruptible() as stop, parameters.opened_without_plugins(config) as site:
        site.require_ingest()
        is_in_doubt = parameters.warn_of_doubt(site)
        try:
            total, records = _chosen(site, names, filters)
            _restore(Getter(site.ownership, to, tree, stop), records, total, problems, as_json)
        except NotFound:
            if is_in_doubt:
                raise typer.Exit(Unavailable.exit_status) from None
            raise
    if problems.total() > len(problems) and not as_json:
        output.warn(f"{problems.total():,} files were not restored.")
    raise typer.Exit(int(bool(problems)))


def _chosen(
    site: "Site", names: list[str] | None, filters: AipFilters
) -> tuple[int, Iterator["Record"]]:
    """Returns the number and the records of the named AIPs, or else of those that match.

    Raises NotFound, before anything is restored, if a name is unknown or nothing matches.
    """
    from dataprovider.archive.catalogue import catalogue, search
    from dataprovider.archive.catalogue.tables import Version
    from dataprovider.db.queries import count

    if names:
        urns = dict.fromkeys(
            catalogue.find(site.db, as_text(name), in_brief=True).urn for name in names
        )
        return len(urns), (catalogue.find(site.db, urn) for urn in urns)
    chosen = filters.search(site)
    if not (total := count(site.db, Version, *chosen.conditions(site.db))):
        raise NotFound("No AIP matches, so nothing was restored. See `dataprovider aips`.")
    return total, search.records(site.db, chosen)


def _restore(
    getter: "Getter", records: Iterator["Record"], total: int, problems: Counter[str], as_json: bool
) -> None:
    """Restores the AIPs, shows each file and the progress, and counts each problem."""
    aips, size, next_time = 0, 0, 0.0
    with output.progress("get") as update:

        def on_file(file: "StoredFile") -> None:
            nonlocal size, next_time
            size += file.size
            # Each printed line takes the bar away, and drawing it again is slow.
            if output.shows_progress() and time.monotonic() > next_time:
                next_time = time.monotonic() + 0.2
                update(aips, total, f"{aips:,} of {total:,} AIPs, {size_text(size)}")

        for record, paths, remarks in getter.restore_all(records, on_file):
            aips += 1
            for path, problem in paths:
                # An outage gives many files the same problem, so print it only once.
                if as_json or problem not in problems:
                    _show({"aip": record.urn, "file": as_text(path), "problem": problem}, as_json)
                if problem:
                    problems[problem] += 1
            for remark in remarks:
                output.warn(remark)


def _show(result: output.Item, as_json: bool) -> None:
    if as_json:
        output.emit(result)
    elif result["problem"]:
        output.warn(result["problem"])
    else:
        output.say(result["file"])
