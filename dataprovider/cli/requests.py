"""Commands about ingest requests: submit, requests, retry and decide."""

from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from dataprovider.cli import output, parameters
from dataprovider.cli.filters import RequestFilters, with_option_groups
from dataprovider.cli.parameters import (
    DEFAULT_CONFIG,
    AsJson,
    ConfigFile,
    argument,
    example,
    in_states,
)
from dataprovider.commands import state_names
from dataprovider.errors import BadInput
from dataprovider.ingest.request_states import RequestState

if TYPE_CHECKING:
    from dataprovider.batches import Stop
    from dataprovider.ingest.request_handling import Granted
    from dataprovider.service.site import Site

app = typer.Typer()

_AFTER_SUBMIT = (
    "`dataprovider run` finishes what was submitted so far, and `dataprovider requests` lists it. "
    "Submit only the rest: a feature that is submitted again becomes another version."
)
_COLUMNS = {
    "REQUEST": "requestId",
    "PROVIDER ID": "providerId",
    "STATE": "state",
    "RESULT": "result",
}


def _show(found: Iterable[output.Item], as_json: bool, empty: str) -> None:
    shown = (
        found
        if as_json
        else (request | {"result": request["errors"] or request["sipId"]} for request in found)
    )
    output.listing(shown, as_json, _COLUMNS, empty)


def _see_through(
    site: "Site", batches: Iterable[list[str]], stop: "Stop", as_json: bool, empty: str
) -> None:
    """Works on each batch of request ids until all are answered, and shows the answers.

    It always ends the command, with status 1 if a request failed or was denied.
    """
    from dataprovider.commands.requests import see_through
    from dataprovider.service.driver import driving

    states: Counter[str] = Counter()

    def answers() -> Iterator[output.Item]:
        for request in see_through(driver, batches, stop):
            states[request.state] += 1
            # These two errors carry their own advice, and a plain retry would not help.
            has_advice = "".join(request.error_texts).startswith(("SUPERSEDED", "STORAGE_RETIRED"))
            states["to retry"] += request.state == "ERROR" and not has_advice
            yield request.to_json()

    with driving(site) as driver:
        _show(answers(), as_json, empty)
    if states["to retry"] and not as_json:
        output.say("Next: fix the cause, then `dataprovider retry`.")
    raise typer.Exit(int(bool(states["ERROR"] or states["DENIED"])))


@app.command(epilog=example("submit collection.json"))
def submit(
    files: Annotated[list[Path], argument("FILE")],
    config: ConfigFile = DEFAULT_CONFIG,
    as_json: AsJson = False,
) -> None:
    """Ingest SIP FeatureCollections."""
    from dataprovider.commands import submit
    from dataprovider.formats.collection import FeatureCollection
    from dataprovider.formats.text import open_input

    def requested() -> Iterator[list[str]]:
        for path in files:
            with open_input(path) as stream:
                collection = FeatureCollection(stream, str(path))
                for batch in submit.submit(site, parameters.caller(), collection, trusted=True):
                    yield [request.request_id for request in batch]

    with parameters.interruptible(_AFTER_SUBMIT) as stop, parameters.opened(config) as site:
        # Check every file before any is submitted. `requested` checks the first as it opens it.
        for path in files[1:]:
            with open_input(path) as stream:
                FeatureCollection(stream, str(path))
        _see_through(site, requested(), stop, as_json, "There were no features to submit.")


@app.command(epilog=example("requests --state ERROR"))
@with_option_groups
def requests(
    filters: RequestFilters,
    state: Annotated[list[str] | None, in_states("--state", RequestState)] = None,
    config: ConfigFile = DEFAULT_CONFIG,
    as_json: AsJson = False,
) -> None:
    """List ingest requests."""
    from dataprovider.ingest.request_handling import find

    states = state_names.checked(state, "a request state")
    with parameters.opened(config) as site:
        site.require_ingest()
        found = find(site.db, *filters.conditions(site, states))
        _show((request.to_json() for request in found), as_json, "No requests.")


def _warning_of_older_content(batches: Iterable["Granted"]) -> Iterator[list[str]]:
    """Yields each batch's request ids, after warning of older content that will become latest.

    The ids include the requests that a retry refused, so that their rows show the reason.
    """
    for granted in batches:
        for warning in granted.on_top.values():
            output.warn(warning)
        yield [*granted.request_ids, *granted.refused]


@app.command(epilog=example("retry --chain ocean"))
@with_option_groups
def retry(
    filters: RequestFilters,
    config: ConfigFile = DEFAULT_CONFIG,
    as_json: AsJson = False,
) -> None:
    """Retry failed ingest requests."""
    from dataprovider.commands.requests import retry
    from dataprovider.ingest.request_handling import with_id

    with parameters.interruptible() as stop, parameters.opened(config) as site:
        site.require_ingest()
        for request_id in filters.request_ids or ():
            if (state := with_id(site.db, request_id).state) != "ERROR":
                raise BadInput(f"Request {request_id} is {state}, not ERROR.")
        chosen = filters.conditions(site, [])
        granted = retry(site, parameters.caller(), chosen, by_name=bool(filters.request_ids))
        _see_through(
            site, _warning_of_older_content(granted), stop, as_json, "No request is in ERROR."
        )


@app.command(epilog=example("decide 0199c7a2-5b1e-7d40-9c3a-2f6e8b1d4a77 INC_VERSION"))
def decide(
    request_id: Annotated[str, argument("REQUEST_ID")],
    mode: Annotated[str, argument("MODE")],
    allow_older: Annotated[
        bool, typer.Option("--allow-older", help="Store it although a later request has been.")
    ] = False,
    config: ConfigFile = DEFAULT_CONFIG,
    as_json: AsJson = False,
) -> None:
    """Choose the versioning mode of a request that awaits one.

    MODE is INC_VERSION, REPLACE or IGNORE.
    """
    from dataprovider.commands.requests import decide_one
    from dataprovider.ingest.request_handling import DECISIONS

    def decided() -> Iterator["Granted"]:
        how = "give --allow-older"
        yield decide_one(site, parameters.caller(), request_id, decision, allow_older, how)

    decision = parameters.chosen([mode], DECISIONS, "a decision")[0]
    with parameters.interruptible() as stop, parameters.opened(config) as site:
        site.require_ingest()
        _see_through(site, _warning_of_older_content(decided()), stop, as_json, "")
