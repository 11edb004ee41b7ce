"""Commands that export AIPs: `export bagit` and `export stac`."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from dataprovider.cli import output, parameters
from dataprovider.cli.filters import AipFilters, with_option_groups
from dataprovider.cli.parameters import DEFAULT_CONFIG, AsJson, ConfigFile, example, text_option
from dataprovider.errors import BadInput, Problem, cause, suggestion
from dataprovider.names import as_text, counted

if TYPE_CHECKING:
    from dataprovider.archive.catalogue.search import Search
    from dataprovider.archive.record import Record
    from dataprovider.archive.storage.storages import CheckedStorages
    from dataprovider.service.site import Site

app = typer.Typer(
    cls=parameters.Commands,
    help="Export AIPs as BagIt bags or a STAC catalogue.",
    no_args_is_help=True,
)


def _export_each(
    site: "Site",
    chosen: "Search",
    export: Callable[["Record", "CheckedStorages"], Path],
    to: Path,
    as_json: bool,
) -> int:
    """Exports each chosen AIP, and returns the exit status. One failure does not stop the rest."""
    from dataprovider.archive import history
    from dataprovider.archive.care import damage
    from dataprovider.archive.catalogue import search
    from dataprovider.archive.export import get

    parameters.warn_of_doubt(site)
    storages, actor = site.storages.readable(), history.operator()
    done = failed = with_references = 0
    with output.progress("export") as update:
        for record in search.records(site.db, chosen):
            path = problem = None
            try:
                path = as_text(str(export(record, storages)))
                done += 1
                with_references += any(get.references(record))
            except (Problem, OSError) as error:
                problem = as_text(cause(error))
                failed += 1
            for remark in damage.note_what_was_met(site.ownership, storages, record, actor)[:1]:
                output.warn(remark)
            if as_json:
                output.emit({"aip": record.urn, "file": path, "problem": problem})
            elif problem:
                output.warn(f"{record.urn}: {problem}")
            update(done, None, f"{done:,} AIPs")
    if with_references:
        output.warn(f"{counted(with_references, 'AIP')} with references: those are not copied.")
    if not as_json:
        output.say(f"Exported {counted(done, 'AIP')} to {to}; {failed:,} failed.")
    return int(bool(failed))


@app.command(epilog=example("export bagit --to bags --chain ocean"))
@with_option_groups
def bagit(
    to: parameters.Target,
    filters: AipFilters,
    config: ConfigFile = DEFAULT_CONFIG,
    as_json: AsJson = False,
) -> None:
    """Write one bag for each AIP."""
    from dataprovider.archive.export.bags import write_bag

    with parameters.interruptible() as stop, parameters.opened_without_plugins(config) as site:
        chosen = filters.search(site)
        status = _export_each(
            site,
            chosen,
            lambda record, storages: write_bag(record, site.config, storages, to, stop),
            to,
            as_json,
        )
    raise typer.Exit(status)


@app.command(epilog=example("export stac --to catalogue --link"))
@with_option_groups
def stac(
    to: parameters.Target,
    filters: AipFilters,
    instant: Annotated[
        str | None, text_option("--datetime", "KEY", "The descriptive value that is the time.")
    ] = None,
    start: Annotated[str | None, text_option("--start", "KEY", "The start of a period.")] = None,
    end: Annotated[str | None, text_option("--end", "KEY", "The end of a period.")] = None,
    link: Annotated[
        bool, typer.Option("--link", help="Point at the archive's files, and copy none.")
    ] = False,
    config: ConfigFile = DEFAULT_CONFIG,
    as_json: AsJson = False,
) -> None:
    """Write a STAC catalogue, with an item for each AIP."""
    from dataprovider.archive.export.stac import Catalogue
    from dataprovider.archive.export.stac_items import Times

    with parameters.interruptible() as stop, parameters.opened_without_plugins(config) as site:
        chosen = filters.search(site)
        _require_keys(site, chosen, (times := Times(instant, start, end)).keys)
        catalogue = Catalogue(to, site.config, times, not link)
        status = _export_each(
            site,
            chosen,
            lambda record, storages: catalogue.add(record, storages, stop),
            to,
            as_json,
        )
        catalogue.finish()
    if undated := catalogue.dated_by_storage:
        output.warn(
            f"{counted(undated, 'item')} with no time of observation got the date of "
            "storage. Use `sip: read_metadata`, or name the value with --datetime."
        )
    raise typer.Exit(status)


def _require_keys(site: "Site", chosen: "Search", keys: set[str]) -> None:
    """Raises BadInput if one of the keys is a descriptive value of no AIP in the whole archive.

    The chosen AIPs are read first, and the search ends as soon as every key has been seen.
    """
    from dataprovider.archive.catalogue import search
    from dataprovider.archive.export.stac_items import value_at
    from dataprovider.oais.observed import values_of

    if not keys:
        return
    known: set[str] = set()
    for among in (chosen, search.Search(all_versions=True)):
        for record in search.records(site.db, among):
            known.update(values_of(record.aip) if len(known) < 100 else ())
            if not (keys := {key for key in keys if value_at(record, key) is None}):
                return
    for key in sorted(keys):
        raise BadInput(
            f'No AIP has the descriptive value "{key}". {suggestion(key, sorted(known))}'
        )
