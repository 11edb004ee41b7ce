"""`gaps`: lists the expected periods that have no product, and accepts them."""

from dataprovider.acquisition.coverage import gaps
from dataprovider.acquisition.dismiss import as_reason
from dataprovider.archive.catalogue.criteria import parse_observed
from dataprovider.config.users import Role
from dataprovider.formats.json import Json
from dataprovider.service import activity, health
from dataprovider.service.callers import Caller
from dataprovider.service.site import Site


def listed(site: Site, chains: list[str]) -> list[Json]:
    """Returns the open and the accepted gaps of the chains, as they are now."""
    health.review_gaps(site)
    return [
        gap.to_json(chain)
        for chain in chains
        for gap in gaps.open_or_accepted(site.db, site.config, site.chain_state(chain))
    ]


def accept(site: Site, caller: Caller, chain: str, period: str, reason: str) -> list[Json]:
    """Records why the chain has nothing in a period. Returns the gaps that this accepts."""
    caller.require(Role.OPERATOR)
    reason = as_reason(reason)
    accepted = gaps.accept(site.db, site.config, chain, parse_observed(period), reason)
    activity.record(site.db, caller.name, "accept-gap", f"{chain}, {period}", len(accepted), reason)
    return [gap.to_json(chain) for gap in accepted]


def withdraw(site: Site, caller: Caller, chain: str, period: str, only: int | None = None) -> None:
    """Takes back each acceptance that overlaps the period, or `only` the one with that id."""
    caller.require(Role.OPERATOR)
    gaps.withdraw(site.db, site.config, chain, parse_observed(period), only)
    activity.record(site.db, caller.name, "withdraw-gap", f"{chain}, {period}")
