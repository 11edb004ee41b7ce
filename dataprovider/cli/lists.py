"""Commands that list or explain sessions, products, files and since-dates."""

import itertools
import os
import time
from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from dataprovider.acquisition.states import FileState, ProductState
from dataprovider.cli import output, parameters
from dataprovider.cli.filters import ListFilters, with_option_groups
from dataprovider.cli.output import say, short
from dataprovider.cli.parameters import (
    DEFAULT_CONFIG,
    AsJson,
    ChainName,
    ChainNames,
    ConfigFile,
    OfChain,
    OfSession,
    argument,
    example,
    in_states,
)
from dataprovider.commands import state_names
from dataprovider.errors import BadInput
from dataprovider.names import counted, first_few

app = typer.Typer()


@app.command(epilog=example("sessions ocean"))
def sessions(
    chains: ChainNames = None,
    chain: OfChain = None,
    session: OfSession = None,
    config: ConfigFile = DEFAULT_CONFIG,
    as_json: AsJson = False,
) -> None:
    """List sessions, the newest first."""
    from dataprovider.acquisition.reports import listing

    keys = ("chain", "session", "scanned", "acquired", "ingested", "failed")
    with parameters.opened(config) as site:
        names = [site.chain_state(name).name for name in filter(None, [*(chains or ()), chain])]
        lists = (listing.sessions_json(site.db, name or None, session) for name in names or [""])
        found = itertools.chain.from_iterable(lists)
        output.listing(found, as_json, {key.upper(): key for key in keys}, "No sessions yet.")


@app.command(epilog=example("products --chain ocean --failed"))
@with_option_groups
def products(
    filters: ListFilters,
    state: Annotated[list[str] | None, in_states("--state", ProductState)] = None,
    put_off: Annotated[
        bool, typer.Option("--put-off", help="Only those whose post-processing must wait.")
    ] = False,
    undated: Annotated[
        bool, typer.Option("--undated", help="Only those for which no time was found.")
    ] = False,
    config: ConfigFile = DEFAULT_CONFIG,
    as_json: AsJson = False,
) -> None:
    """List products."""
    from dataprovider.acquisition.reports import listing

    states, now = state_names.checked(state, "a product state"), time.time()
    columns = {"PRODUCT": "name", "CHAIN": "chain", "STATE": "state", "SIP": "sipState"}
    with parameters.opened(config) as site:
        selection = replace(filters.selection(site, states), put_off=put_off, undated=undated)
        found = (
            listing.product_json(product, now)
            for product in listing.all_products(site.db, selection)
        )
        shown = found if as_json else (item | {"note": _note(item)} for item in found)
        output.listing(shown, as_json, columns | {"NOTE": "note"}, "No products.")


def _note(product: output.Item) -> str:
    notes = [product["sipId"].rpartition(":")[2]] if product["sipId"] else []
    if product["missing"]:
        notes.append(f"missing {first_few(product['missing'])}")
    if product["dismissal"]:
        notes.append(f"dismissed: {product['dismissal']}")
    if product["putOff"]:
        notes.append(product["putOff"])
    if product["undated"]:
        notes.append(f"no time: {product['undated']}")
    if product["sourcesWantedBy"]:
        notes.append(f"sources kept for chain {product['sourcesWantedBy']}")
    return "; ".join(filter(None, [*notes, product["overdue"] and "overdue", product["error"]]))


@app.command(epilog=example("files --state INVALID"))
@with_option_groups
def files(
    filters: ListFilters,
    state: Annotated[list[str] | None, in_states("--state", FileState)] = None,
    left_out: Annotated[
        bool, typer.Option("--left-out", help="Scan for the files that no chain takes.")
    ] = False,
    config: ConfigFile = DEFAULT_CONFIG,
    as_json: AsJson = False,
) -> None:
    """List the files that scans have found."""
    from dataprovider.acquisition.reports import listing

    if left_out:
        if state or filters != ListFilters(chain=filters.chain):
            raise BadInput(
                "--left-out goes only with --chain: these files have no state or session."
            )
        _show_left_out(filters, config, as_json)
        return
    states = state_names.checked(state, "a file state")
    columns = {"FILE": "path", "STATE": "state", "PRODUCT": "product", "REASON": "error"}
    with parameters.opened(config) as site:
        selection = filters.selection(site, states)
        found = map(listing.file_json, listing.all_files(site.db, selection))
        shown = found if as_json else (item | {"path": short(item["path"])} for item in found)
        output.listing(shown, as_json, columns, "No files.")


def _show_left_out(filters: ListFilters, config: Path, as_json: bool) -> None:
    from dataprovider.acquisition.reports import left_out

    with parameters.interruptible() as stop, parameters.opened(config) as site:
        site.start_workers()
        names = (
            [site.config.chain_name(filters.chain)] if filters.chain else list(site.config.chains)
        )
        found = left_out.of_chains(site, names, stop)
        shown = found if as_json else (item | {"path": short(item["path"])} for item in found)
        output.listing(shown, as_json, {"FILE": "path", "REASON": "reason"}, "None is left out.")


@app.command(epilog=example("explain incoming/sst_20260301.nc"))
def explain(
    subject: Annotated[str, argument("PATH_OR_PRODUCT")],
    with_traceback: Annotated[
        bool, typer.Option("--traceback", help="Show where a plugin failed on it.")
    ] = False,
    config: ConfigFile = DEFAULT_CONFIG,
    as_json: AsJson = False,
) -> None:
    """Say why a file or a product is where it is."""
    from dataprovider.commands.explain import explanations

    with parameters.interruptible() as stop, parameters.opened(config) as site:
        if not os.path.lexists(subject) and os.path.lexists(site.path.parent / subject):
            subject = str(site.path.parent / subject)
        for item in explanations(site, subject, with_traceback, stop):
            (output.emit if as_json else _show_explanation)(item)


def _show_explanation(item: output.Item) -> None:
    states = ", ".join(filter(None, [item["state"], item.get("sipState")]))
    say(f"{item.get('name') or short(item['path'])}: {states or 'not acquired'}", "cyan")
    say(item["why"])
    for file in item.get("files", ()):
        size = f", {counted(file['fileCount'], 'file')}" if file.get("fileCount") else ""
        say(f"  {file['kind']}: {short(file['path'])} ({file['state']}{size})")
    if "history" in item:
        say()
        columns = {"WHEN": "date", "STATE": "state", "SIP": "sipState", "NOTE": "note"}
        if dropped := item["droppedTransitions"]:
            say(f"The timeline leaves out its {dropped:,} oldest lines.")
        output.table(item["history"], columns)
        say()
    if "traceback" in item:
        for line in (item["traceback"] or "There is no traceback for it.").splitlines():
            say(line)
    elif "plugin " in item["why"] and " failed: " in item["why"]:
        say("With --traceback, this shows where.")
    say(f"Next: {item['next']}")


@app.command(epilog=example("since ocean --set 2026-01-01"))
def since(
    chain: ChainName,
    path: Annotated[
        str | None, parameters.text_option("--path", "P", "Only this scan path.")
    ] = None,
    date: Annotated[
        str | None, parameters.text_option("--set", "DATE", "Move to this date.")
    ] = None,
    reset: Annotated[bool, typer.Option("--reset", help="Go back to the configured date.")] = False,
    config: ConfigFile = DEFAULT_CONFIG,
    as_json: AsJson = False,
) -> None:
    """Show or move since-dates."""
    from dataprovider.acquisition.reports.status import date_json
    from dataprovider.commands import chains

    if date is not None and reset:
        raise BadInput("Give either --set or --reset.")
    with parameters.opened(config) as site:
        chain = site.config.chain_name(chain)
        if date is not None or reset:
            chains.move_since_dates(
                site, parameters.caller(), chain, path, parameters.date(date, site)
            )
        dates = chains.since_dates(site, chain, path)
        columns = {"PATH": "path", "KIND": "kind", "SINCE": "since"}
        output.listing(map(date_json, dates), as_json, columns, "")
