"""Groups of options, such as filters, that several commands take and that are declared once."""

import inspect
import shlex
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, is_dataclass
from functools import wraps
from itertools import pairwise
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
from dataprovider.names import as_text

if TYPE_CHECKING:
    from dataprovider.acquisition.reports import listing
    from dataprovider.archive.catalogue.search import Search
    from dataprovider.commands.selection import Selection
    from dataprovider.db.queries import Condition
    from dataprovider.service.site import Site

Command = Callable[..., None]


def with_option_groups(command: Command) -> Command:
    """Decorates a command so that Typer sees each field of a dataclass argument as an option.

    The command receives an instance of that dataclass, such as one of those below.
    """
    signature = inspect.signature(command)
    groups: dict[str, Any] = {
        name: own.annotation
        for name, own in signature.parameters.items()
        if is_dataclass(own.annotation)
    }
    options = {name: inspect.signature(kind).parameters for name, kind in groups.items()}

    @wraps(command)
    def gathered(**given: Any) -> None:
        for name, kind in groups.items():
            given[name] = kind(**{option: given.pop(option) for option in options[name]})
        command(**given)

    spread = [
        option.replace(kind=option.KEYWORD_ONLY)
        for name, own in signature.parameters.items()
        for option in (options[name].values() if name in groups else [own])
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
    collection: Annotated[
        list[str] | None, text_option("--collection", "NAME", "Only in one of these collections.")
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
    undated: Annotated[
        bool, typer.Option("--undated", help="Only with no time of observation.")
    ] = False
    unplaced: Annotated[bool, typer.Option("--unplaced", help="Only with no place.")] = False
    held: Annotated[bool, typer.Option("--held", help="Only those that are held.")] = False
    embargoed: Annotated[
        bool, typer.Option("--embargoed", help="Only those that are not released yet.")
    ] = False
    limit: Annotated[
        int | None,
        typer.Option("--limit", metavar="N", min=1, max=10**9, help="Only the first N, as stored."),
    ] = None

    def _words(self) -> Iterator[str]:
        """Yields the filters that are given, as they are typed."""
        for name, given in vars(self).items():
            flag = "--chain" if name == "owner" else f"--{name.replace('_', '-')}"
            if given is True:
                yield flag
            elif given not in (None, False):
                for value in given if isinstance(given, list) else [given]:
                    yield from (flag, str(value))

    @property
    def text(self) -> str:
        return shlex.join(self._words())

    def selection(self, site: "Site", names: Sequence[str] | None = None) -> "Selection":
        """Returns the selection of a command that changes AIPs. Raises BadInput."""
        from dataprovider.commands.selection import Selection

        names = [as_text(name) for name in dict.fromkeys(names or ())]
        words = [*names, *self._words()]
        # An unset shell variable gives an empty text, which must not widen the selection.
        for flag, value in pairwise(["An AIP's name", *words]):
            if not value.strip():
                raise BadInput(f"{flag} is empty.")
        return Selection(shlex.join(words), names, self.search(site))

    def search(self, site: "Site") -> "Search":
        from dataprovider.archive import collections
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
        wanted = self.collection
        return Search(
            provider_id=self.provider_id,
            # A hold outlasts newer versions, so many are on older ones.
            all_versions=self.all_versions or self.held,
            placements=collections.placements_named(site.db, site.config, wanted)
            if wanted
            else None,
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
            is_undated=self.undated,
            is_unplaced=self.unplaced,
            is_held=self.held,
            more=[collections.is_under_embargo(site.db, site.config)] if self.embargoed else (),
            limit=self.limit,
        )


@dataclass(frozen=True)
class ListFilters:
    """The filters that the `products` and `files` commands share."""

    chain: OfChain = None
    session: OfSession = None
    sip_state: Annotated[list[str] | None, in_states("--sip-state", SipState)] = None
    failed: Annotated[bool, typer.Option("--failed", help="Only those with an error.")] = False

    def selection(self, site: "Site", states: list[str]) -> "listing.Selection":
        from dataprovider.acquisition.reports import listing

        name = site.chain_state(self.chain).name if self.chain else None
        sip_states = state_names.checked(self.sip_state, "a SIP state")
        return listing.Selection(name, self.session, states, sip_states, failed=self.failed)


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
