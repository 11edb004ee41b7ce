"""Commands about the archive: `aips`, `collections` and `history`."""

from typing import Annotated

import typer

from dataprovider.cli import output, parameters
from dataprovider.cli.filters import AipFilters, with_option_groups
from dataprovider.cli.parameters import DEFAULT_CONFIG, AsJson, ConfigFile, argument, example
from dataprovider.clock import parse_date
from dataprovider.names import as_text, size_text

app = typer.Typer()


@app.command(epilog=example("aips --observed 2026-03 --bbox -10,40,5,52"))
@with_option_groups
def aips(
    filters: AipFilters,
    config: ConfigFile = DEFAULT_CONFIG,
    as_json: AsJson = False,
) -> None:
    """Search the catalogue."""
    from dataprovider.archive.catalogue.search import documents

    columns = {"PROVIDER ID": "providerId", "VERSION": "version", "STORED": "at", "URN": "id"}
    columns |= {"OBSERVED": "observed", "BOX": "box"}
    with parameters.opened_without_plugins(config) as site:
        search = filters.search(site)
        parameters.warn_of_doubt(site)
        found = documents(site.db, search, in_brief=not as_json)
        shown = (record["aip"] if as_json else _as_a_row(record) for record in found)
        output.listing(shown, as_json, columns, "No AIPs.")


def _as_a_row(record: output.Item) -> output.Item:
    from dataprovider.clock import iso
    from dataprovider.oais import geometry, observed

    aip: output.Item = record["aip"]
    ends = dict.fromkeys(iso(moment, "seconds") for moment in observed.period_of(aip) or ())
    box = geometry.extent(aip) if geometry.is_wgs84(aip) else None
    sides = ",".join(f"{round(side, 2):g}" for side in box or ())
    return aip | {"at": record["storedAt"], "observed": "/".join(ends), "box": sides}


@app.command(epilog=example("collections --json"))
def collections(config: ConfigFile = DEFAULT_CONFIG, as_json: AsJson = False) -> None:
    """List the collections, and what each holds."""
    from dataprovider.commands.collections import listed

    keys = ["name", "products", "versions", "size", "held", "chains", "access", "embargo"]
    keys += ["retention", "title"]
    with parameters.opened_without_plugins(config) as site:
        parameters.warn_of_doubt(site)
        found = (
            own if as_json else own | {"size": size_text(own["bytes"])} for own in listed(site)
        )
        output.listing(found, as_json, {key.upper(): key for key in keys}, "No collections.")


@app.command(epilog=example("history sst_20260301"))
def history(
    aip: Annotated[str, argument("AIP")],
    config: ConfigFile = DEFAULT_CONFIG,
    as_json: AsJson = False,
) -> None:
    """Show what was done to an AIP, when and by whom.

    AIP is a URN, or a provider id for all its versions.
    """
    from dataprovider.archive import history
    from dataprovider.archive.catalogue import catalogue

    with parameters.opened_without_plugins(config) as site:
        site.require_ingest()
        parameters.warn_of_doubt(site)
        if not (rows := catalogue.named(site.db, as_text(aip))):
            raise catalogue.unknown(as_text(aip))
        found = [event for row in rows for event in history.of(site.db, row)]
    found.sort(key=lambda event: parse_date(event["time"]))
    keys = ("time", "version", "event", "outcome", "actor", "detail")
    output.listing(found, as_json, {key.upper(): key for key in keys}, "Nothing is known of it.")
