"""Commands about the archive: aips, history, delete and undelete."""

import sys
from typing import TYPE_CHECKING, Annotated

import typer

from dataprovider.cli import output, parameters
from dataprovider.cli.filters import AipFilters, with_filters
from dataprovider.cli.output import say
from dataprovider.cli.parameters import DEFAULT_CONFIG, AsJson, ConfigFile
from dataprovider.clock import parse_date
from dataprovider.errors import BadInput, NotFound
from dataprovider.names import as_line, as_text

if TYPE_CHECKING:
    from dataprovider.archive.catalogue.tables import Version
    from dataprovider.archive.record import Record
    from dataprovider.batches import Stop
    from dataprovider.service.driver import Driver
    from dataprovider.service.site import Site

commands = typer.Typer()

AipName = Annotated[
    str, typer.Argument(metavar="AIP", help="A URN, or a provider id for its latest version.")
]


@commands.command()
@with_filters
def aips(
    filters: AipFilters,
    config: ConfigFile = DEFAULT_CONFIG,
    as_json: AsJson = False,
) -> None:
    """Search the catalogue."""
    from dataprovider.archive.catalogue.search import documents

    columns = {"PROVIDER ID": "providerId", "VERSION": "version", "STORED": "at", "URN": "id"}
    columns |= {"OBSERVED": "observed", "BOX": "box"}
    with parameters.opened_to_read(config) as site:
        search = filters.search(site)
        parameters.warn_of_doubt(site)
        found = documents(site.db, search, in_brief=not as_json)
        shown = (it["aip"] if as_json else _as_a_row(it) for it in found)
        output.listing(shown, as_json, columns, "No AIPs.")


def _as_a_row(record: output.Item) -> output.Item:
    from dataprovider.clock import iso
    from dataprovider.oais import geometry, observed

    aip: output.Item = record["aip"]
    ends = dict.fromkeys(iso(it, "seconds") for it in observed.period_of(aip) or ())
    box = geometry.extent(aip) if geometry.is_wgs84(aip) else None
    sides = ",".join(f"{round(side, 2):g}" for side in box or ())
    return aip | {"at": record["storedAt"], "observed": "/".join(ends), "box": sides}


@commands.command()
def delete(
    aip: AipName,
    yes: Annotated[bool, typer.Option("--yes", "-y", help="Do not ask.")] = False,
    purge: Annotated[bool, typer.Option("--purge", help="Do not wait for `keep_deleted`.")] = False,
    config: ConfigFile = DEFAULT_CONFIG,
    as_json: AsJson = False,
) -> None:
    """Delete one version of a product."""
    from dataprovider.archive.catalogue import catalogue
    from dataprovider.archive.deletion import queue, remove
    from dataprovider.clock import duration_text, iso
    from dataprovider.commands import delete
    from dataprovider.ingest import deletion
    from dataprovider.service.driver import driving

    with parameters.opened(config) as site:
        site.require_ingest()
        site.take_custody()
        record, kept = _to_delete(site, as_text(aip), purge)
        name = f"{record.provider_id} V{record.version}"
        keep = 0 if purge else site.config.keep_deleted
        if not yes:
            terms = f"? It can be undeleted for {duration_text(keep)}." if keep else " for good?"
            print(f"Delete {as_line(name)}{terms} [y/N] ", end="", file=sys.stderr, flush=True)
            if sys.stdin.readline().strip().lower() not in ("y", "yes"):
                raise BadInput("Nothing was deleted. Answer y, or give --yes.")
        if kept:
            deletion.purge(site.custody, kept)
        else:
            delete.require_none_in(site, record)
            deletion.delete(site.custody, record, keep)
        until = next(
            filter(None, (it.kept_until for it in catalogue.named(site.db, record.urn))), None
        )
        with parameters.interruptible() as stop:
            remove.sweep_all(site.custody, site.evidence, stop)
            if as_json:
                output.emit(
                    {"aip": record.urn, "state": "DELETED"}
                    | ({"keptUntil": iso(until)} if until else {})
                )
            else:
                say(f"Deleted {name} ({record.urn}).")
            if until and not as_json:
                say(f"Until {iso(until, 'seconds')}, `dataprovider undelete` brings it back.")
            elif not as_json:
                say("It cannot be undeleted.")
            with driving(site) as driver:
                _finish_waiting_requests(driver, stop)
        for storage in site.storages.remote.intersection(record.storages):
            if remark := site.storages.remark_on_removal(storage):
                output.warn(remark)
        if queue.pending(site.db) & set(record.all_places()):
            output.warn("Some of its files are still to be removed: a later run will do that.")
            if reason := queue.held_up(site.db)[1]:
                output.warn(reason)


def _to_delete(site: "Site", name: str, purge: bool) -> tuple["Record", "Version | None"]:
    """With its row, if it is deleted already and only kept."""
    from dataprovider.archive.catalogue import catalogue

    kept = [it for it in catalogue.named(site.db, name) if it.kept_until]
    record = catalogue.record_in(kept[-1]) if kept else None
    try:
        live = catalogue.find(site.db, name)
    except NotFound:
        if not record:
            raise
    else:
        if purge and record:
            raise BadInput(
                f"{name} has a deleted version, {record.urn}, and one that is not, {live.urn}. "
                "Give the URN of the one to purge."
            )
        return live, None
    if not purge:
        raise BadInput(f"{record.urn} is deleted already. Give --purge to remove its files now.")
    return record, kept[-1]


@commands.command()
def undelete(aip: AipName, config: ConfigFile = DEFAULT_CONFIG, as_json: AsJson = False) -> None:
    """Bring back a deleted or replaced version."""
    from dataprovider.ingest import deletion
    from dataprovider.service.driver import driving

    with parameters.interruptible() as stop, parameters.opened(config) as site:
        site.require_ingest()
        with driving(site) as driver:
            kept = deletion.find_kept(site.db, as_text(aip))
            if not site.config.keep_deleted:  # a REPLACE that is waiting would erase it for good
                _finish_waiting_requests(driver, stop)
            record = _bring_back(site, kept, stop)
            if as_json:
                output.emit({"aip": record.urn, "state": "STORED"})
            else:
                say(f"Undeleted {record.provider_id} V{record.version} ({record.urn}).")
            _finish_waiting_requests(driver, stop)
            if deletion.is_replaced(site.db, record.urn):  # by a request that was waiting
                _bring_back(site, deletion.find_kept(site.db, record.urn), stop)
                driver.finish([], stop)


def _finish_waiting_requests(driver: "Driver", stop: "Stop") -> None:
    from dataprovider.service import registry, tasks
    from dataprovider.service.registry import Role

    if any(tasks.of_ingest(driver.site)) and not registry.alive(driver.site.db, Role.INGEST):
        output.warn(
            "Requests are waiting at the ingest. This command finishes them, as a run does."
        )
    driver.finish([], stop)


def _bring_back(site: "Site", kept: "Version", stop: "Stop") -> "Record":
    from dataprovider.archive import write_back
    from dataprovider.ingest import deletion

    record, damage = deletion.undelete(site.custody, kept, stop)
    for remark in damage:
        output.warn(remark)
    for reason in write_back.write_all(site.custody, stop):
        output.warn(f"A later run will record it in this storage too: {reason}")
    return record


@commands.command()
def history(
    aip: Annotated[
        str, typer.Argument(metavar="AIP", help="A URN, or a provider id for all its versions.")
    ],
    config: ConfigFile = DEFAULT_CONFIG,
    as_json: AsJson = False,
) -> None:
    """Show what was done to an AIP, when and by whom."""
    from dataprovider.archive import history
    from dataprovider.archive.catalogue import catalogue

    with parameters.opened_to_read(config) as site:
        site.require_ingest()
        parameters.warn_of_doubt(site)
        if not (rows := catalogue.named(site.db, as_text(aip))):
            raise catalogue.unknown(as_text(aip))
        found = [event for row in rows for event in history.of(site.db, row)]
    found.sort(key=lambda it: parse_date(it["time"]))
    keys = ("time", "version", "event", "outcome", "actor", "detail")
    output.listing(found, as_json, {key.upper(): key for key in keys}, "Nothing is known of it.")
