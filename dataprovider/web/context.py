"""Helpers that the routes share: the site, the caller, and look-ups of chains and products."""

from datetime import UTC, datetime
from typing import Annotated

from fastapi import Depends, Request

from dataprovider.acquisition import control
from dataprovider.acquisition.control import ChainState
from dataprovider.acquisition.products.product import TrackedProduct
from dataprovider.acquisition.reports import listing
from dataprovider.archive.catalogue import search
from dataprovider.archive.record import Record
from dataprovider.errors import NotFound
from dataprovider.formats.faults import not_one_of
from dataprovider.service.callers import Caller
from dataprovider.service.site import Site
from dataprovider.web.access import caller_of


async def _site(request: Request) -> Site:
    # The site is looked up for each request, because a reload of chains.yaml replaces it.
    site: Site = request.app.state.service.site
    return site


CurrentSite = Annotated[Site, Depends(_site)]


async def _caller(request: Request) -> Caller:
    return caller_of(request)


CurrentCaller = Annotated[Caller, Depends(_caller)]


def find_version(site: Site, caller: Caller, name: str, in_brief: bool = False) -> Record:
    """Returns the version that a URN or a provider id names, if the caller may see it."""
    try:
        return search.find(site.db, name, caller.sight(site), in_brief)
    except NotFound:
        if caller.is_staff:
            raise
        raise NotFound(f'"{name}" is not in the catalogue, or is not open to you.') from None


def find_chain(site: Site, id_or_name: str, configured: bool = True) -> ChainState:
    """Returns the state of the chain with this id, name or former name. Raises NotFound.

    With `configured` false, it also finds a chain that has been taken out of chains.yaml.
    """
    states = control.states(site.db)
    by_id = {str(state.id): state for state in states.values()}
    state = by_id.get(id_or_name) or states.get(site.config.name_now(id_or_name))
    if state is None or (configured and state.name not in site.config.chains):
        raise NotFound(not_one_of(id_or_name, site.config.chains, "a chain"))
    return state


def find_product(site: Site, product_id: int) -> TrackedProduct:
    if not (0 < product_id < 2**63 and (product := listing.find_product(site.db, product_id))):
        raise NotFound(f"No product has the id {product_id}.")
    return product


def seconds(date: datetime | None) -> float | None:
    """Returns a date as seconds since the epoch. A date with no time zone is taken as UTC."""
    return date.replace(tzinfo=date.tzinfo or UTC).timestamp() if date else None
