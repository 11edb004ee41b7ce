"""Sets of filters that several commands take, each declared once."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import wraps
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from dataprovider.acquisition.states import SipState
from dataprovider.cli import parameters
from dataprovider.cli.parameters import (
    OfChain,
    OfSession,
    Owner,
    ProviderId,
    argument,
    in_states,
    text_option,
)
from dataprovider.commands import state_names
from dataprovider.errors import BadInput

if TYPE_CHECKING:
    from dataprovider.acquisition.reports.listing import Selection
    from dataprovider.archive.catalogue.search import Search
    from dataprovider.db.queries import Condition
    from dataprovider.service.site import Site

Command = Callable[..., None]


def with_filters(command: Command) -> Command:
    """Decorates a command so that Typer sees each field of its `filters` argument as an option.

    The argument's type is one of the dataclasses below. The command receives an instance of it.
    """
    signature = inspect.signature(command)
    kind = signature.parameters["filters"].annotation
    fields = inspect.signature(kind).parameters

    @wraps(command)
    def gathered(**given: Any) -> None:
        filters = kind(**{name: given.pop(name) for name in fields})
        command(filters=filters, **given)

    spread = [
        option.replace(kind=option.KEYWORD_ONLY)
        for name, own in signature.parameters.items()
        for option in (fields.values() if name == "filters" else [own])
    ]
    vars(gathered)["__signature__"] = signature.replace(parameters=spread)
    gathered.__annotations__ = {option.name: option.annotation for option in spread}
    return gathered


@dataclass(frozen=True)
class AipFilters:
    provider_id: ProviderId = None
    all_versions: Annotated[bool, typer.Option("--all-versions", help="Older versions too.")] = (
        False
    )
    tag: Annotated[
        list[str] | None, text_option("--tag", "TAG", "Only with all of these tags.")
    ] = None
    category: Annotated[
        list[str] | None, text_option("--category", "NAME", "Only in all of these categories.")
    ] = None
    owner: Owner = None
    session: OfSession = None
    after: Annotated[
        str | None, typer.Option("--after", "--since", metavar="DATE", help="Stored then or later.")
    ] = None
    before: Annotated[
        str | None, typer.Option("--before", "--until", metavar="DATE", help="Stored earlier.")
    ] = None
    bbox: Annotated[
        str | None, text_option("--bbox", "W,S,E,N", "Only those that meet this box.")
    ] = None
    observed: Annotated[
        str | None,
        text_option("--observed", "WHEN", "Observed in 2024, 2024-06, 2024-06-01 or START/END."),
    ] = None
    where: Annotated[
        list[str] | None,
        text_option("--where", "KEY=VALUE", "Only with this descriptive value. Also < and >."),
    ] = None
    name: Annotated[
        str | None, text_option("--name", "TEXT", "Only with this in its name or a file's.")
    ] = None
    intersects: Annotated[
        Path | None, text_option("--intersects", "FILE", "Only those that meet this GeoJSON.")
    ] = None

    def search(self, site: "Site") -> "Search":
        from dataprovider.archive.catalogue import criteria
        from dataprovider.archive.catalogue.search import Search
        from dataprovider.archive.catalogue.terms import Comparison
        from dataprovider.formats import json, text

        site.require_ingest()
        # An unset shell variable gives an empty name, which would match every AIP.
        if self.name == "":
            raise BadInput("--name is empty.")
        shape = None
        if path := self.intersects:
            document = json.parse(text.read_text(path).encode(), str(path))
            shape = criteria.parse_shape(document, str(path))
        return Search(
            provider_id=self.provider_id,
            all_versions=self.all_versions,
            tags=self.tag or (),
            categories=self.category or (),
            owners=parameters.owners(site, self.owner),
            session=self.session,
            after=parameters.date(self.after, site),
            before=parameters.date(self.before, site),
            box=criteria.parse_box(self.bbox) if self.bbox else None,
            observed=None if self.observed is None else criteria.parse_observed(self.observed),
            comparisons=list(map(Comparison.parse, self.where or ())),
            name=self.name,
            shape=shape,
        )


@dataclass(frozen=True)
class ListFilters:
    """The filters that the `products` and `files` commands share."""

    chain: OfChain = None
    session: OfSession = None
    sip_state: Annotated[list[str] | None, in_states("--sip-state", SipState)] = None
    failed: Annotated[bool, typer.Option("--failed", help="Only those with an error.")] = False

    def selection(self, site: "Site", states: list[str]) -> "Selection":
        from dataprovider.acquisition.reports.listing import Selection

        name = site.chain_state(self.chain).name if self.chain else None
        sip_states = state_names.checked(self.sip_state, "a SIP state")
        return Selection(name, self.session, states, sip_states, failed=self.failed)


@dataclass(frozen=True)
class RequestFilters:
    request_ids: Annotated[list[str] | None, argument("REQUEST_ID")] = None
    provider_id: ProviderId = None
    owner: Owner = None
    session: OfSession = None

    def conditions(self, site: "Site", states: list[str]) -> list["Condition"]:
        from dataprovider.ingest.request_handling import selecting

        owners = parameters.owners(site, self.owner)
        return selecting(self.request_ids or (), states, self.provider_id, owners, self.session)
