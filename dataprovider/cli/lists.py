"""Commands that list or explain sessions, products, files and since-dates."""

import itertools
import os
import time
from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from dataprovider.cli import output, parameters
from dataprovider.cli.filters import ListFilters, with_filters
from dataprovider.cli.output import counted, say, short
from dataprovider.cli.parameters import (
    DEFAULT_CONFIG,
    AnyChains,
    AsJson,
    ChainName,
    ConfigFile,
    OfChain,
    OfSession,
)
from dataprovider.commands import state_names
from dataprovider.errors import BadInput
from dataprovider.names import first_few

commands = typer.Typer()


@commands.command()
def sessions(
    chains: AnyChains = None,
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


@commands.command()
@with_filters
def products(
    filters: ListFilters,
    put_off: Annotated[
        bool, typer.Option("--put-off", help="Only those whose post-processing must wait.")
    ] = False,
    config: ConfigFile = DEFAULT_CONFIG,
    as_json: AsJson = False,
) -> None:
    """List products."""
    from dataprovider.acquisition.reports import listing

    states, now = state_names.checked(filters.state, "a product state"), time.time()
    columns = {"PRODUCT": "name", "CHAIN": "chain", "STATE": "state", "SIP": "sipState"}
    with parameters.opened(config) as site:
        selection = replace(filters.selection(site, states), put_off=put_off)
        found = (listing.product_json(it, now) for it in listing.all_products(site.db, selection))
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
    if product["sourcesWantedBy"]:
        notes.append(f"sources kept for chain {product['sourcesWantedBy']}")
    return "; ".join(filter(None, [*notes, product["overdue"] and "overdue", product["error"]]))


@commands.command()
@with_filters
def files(
    filters: ListFilters,
    left_out: Annotated[
        bool, typer.Option("--left-out", help="Scan for the files that no chain takes.")
    ] = False,
    config: ConfigFile = DEFAULT_CONFIG,
    as_json: AsJson = False,
) -> None:
    """List the files that scans have found."""
    from dataprovider.acquisition.reports import listing

    if left_out:
        _show_left_out(filters, config, as_json)
        return
    states = state_names.checked(filters.state, "a file state")
    columns = {"FILE": "path", "STATE": "state", "PRODUCT": "product", "REASON": "error"}
    with parameters.opened(config) as site:
        selection = filters.selection(site, states)
        found = map(listing.file_json, listing.all_files(site.db, selection))
        shown = found if as_json else (item | {"path": short(item["path"])} for item in found)
        output.listing(shown, as_json, columns, "No files.")


def _show_left_out(filters: ListFilters, config: Path, as_json: bool) -> None:
    from dataprovider.acquisition.reports import left_out

    if filters != ListFilters(chain=filters.chain):
        raise BadInput("--left-out goes only with --chain: these files have no state or session.")
    with parameters.interruptible() as stop, parameters.opened(config) as site:
        site.start_workers()
        names = (
            [site.config.chain_name(filters.chain)] if filters.chain else list(site.config.chains)
        )
        found = left_out.of_chains(site, names, stop)
        shown = found if as_json else (item | {"path": short(item["path"])} for item in found)
        output.listing(shown, as_json, {"FILE": "path", "REASON": "reason"}, "None is left out.")


@commands.command()
def explain(
    subject: Annotated[str, typer.Argument(metavar="PATH_OR_PRODUCT")],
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
            say(f"The history leaves out its {dropped:,} oldest lines.")
        output.table(item["history"], columns)
        say()
    if "traceback" in item:
        for line in (item["traceback"] or "There is no traceback for it.").splitlines():
            say(line)
    elif "plugin " in item["why"] and " failed: " in item["why"]:
        say("With --traceback, this shows where.")
    say(f"Next: {item['next']}")


@commands.command()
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
    from dataprovider.acquisition.run import chain_lock
    from dataprovider.acquisition.scan import since

    if date is not None and reset:
        raise BadInput("Give either --set or --reset.")
    with parameters.opened(config) as site:
        chain = site.config.chain_name(chain)
        settings, moment = site.config.chain(chain), parameters.date(date, site)
        paths = {os.path.abspath(os.path.join(at, path or "")) for at in ("", site.path.parent)}
        paths.add((path or "").rstrip("/"))

        def chosen() -> list[since.SinceDate]:
            dates = since.dates_of(site.db, chain, settings)
            if not (found := [it for it in dates if path is None or it.path in paths]):
                known = ", ".join(map(short, settings.all_roots))
                raise BadInput(f"{path} is not a scan path of {chain}, which has: {known}")
            return found

        if moment is not None or reset:
            with chain_lock(site.db, chain, patience=2):
                dates = chosen()
                for it in dates:
                    it.set_to(it.configured if reset else moment)
                since.save(site.db, dates)
        columns = {"PATH": "path", "KIND": "kind", "SINCE": "since"}
        output.listing(map(date_json, chosen()), as_json, columns, "")
