"""The command that restores AIPs' files."""

from collections import Counter
from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated

import typer

from dataprovider.cli import output, parameters
from dataprovider.cli.filters import AipFilters, with_filters
from dataprovider.cli.parameters import DEFAULT_CONFIG, AsJson, ConfigFile, argument, example
from dataprovider.errors import BadInput, NotFound, Unavailable
from dataprovider.names import as_text

if TYPE_CHECKING:
    from dataprovider.archive.record import Record
    from dataprovider.service.site import Site

app = typer.Typer()


@app.command(epilog=example("get sst_20260301 --to restored"))
@with_filters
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
    problems: Counter[str] = Counter()
    with parameters.interruptible() as stop, parameters.opened_without_plugins(config) as site:
        site.require_ingest()
        is_in_doubt = parameters.warn_of_doubt(site)
        retrieval = Getter(site.ownership, to, tree, stop)
        try:
            for record in _chosen(site, names, filters):
                for path, problem in retrieval.of(record):
                    shown = {"aip": record.urn, "file": as_text(str(path)), "problem": problem}
                    # An outage gives many files the same problem, so print it only once.
                    if as_json or problem not in problems:
                        _show(shown, as_json)
                    problems.update([problem] if problem else [])
                for remark in retrieval.remarks:
                    output.warn(remark)
        except NotFound:
            if is_in_doubt:
                raise typer.Exit(Unavailable.exit_status) from None
            raise
    if problems.total() > len(problems) and not as_json:
        output.warn(f"{problems.total():,} files were not restored.")
    raise typer.Exit(int(bool(problems)))


def _chosen(site: "Site", names: list[str] | None, filters: AipFilters) -> Iterator["Record"]:
    """Yields the records of the named AIPs, or else of those that match the filters.

    All names are looked up first, so that an unknown one raises NotFound before anything is
    restored. It is raised too if the filters match nothing.
    """
    from dataprovider.archive.catalogue import catalogue, search

    if names:
        urns = [catalogue.find(site.db, as_text(name), in_brief=True).urn for name in names]
        yield from (catalogue.find(site.db, urn) for urn in dict.fromkeys(urns))
        return
    record = None
    for record in search.records(site.db, filters.search(site)):
        yield record
    if record is None:
        raise NotFound("No AIP matches, so nothing was restored. See `dataprovider aips`.")


def _show(result: output.Item, as_json: bool) -> None:
    if as_json:
        output.emit(result)
    elif result["problem"]:
        output.warn(result["problem"])
    else:
        output.say(result["file"])
