"""The routes behind the buttons on a chain, its failures and its gaps."""

from contextlib import suppress
from typing import Annotated, Literal

from fastapi import APIRouter, Form, Request, Response

from dataprovider import clock
from dataprovider.acquisition import control
from dataprovider.acquisition.causes import Scope
from dataprovider.acquisition.products import failed
from dataprovider.acquisition.reports import listing
from dataprovider.acquisition.states import FAILED_FILE_STATES
from dataprovider.commands import chains, dismiss, explain, gaps
from dataprovider.config.users import Role
from dataprovider.content.checksums import fingerprint
from dataprovider.errors import BadInput, Busy
from dataprovider.service import health
from dataprovider.service.site import Site
from dataprovider.web.access import open_to
from dataprovider.web.context import CurrentCaller, CurrentSite, find_chain, find_product
from dataprovider.web.dashboard.replies import Text, back, question, required_reason

routes = APIRouter(include_in_schema=False)

ProductId = Annotated[int | None, Form()]


def _failures(
    site: Site, chain: str, cause: str, product_id: int | None
) -> tuple[list[str], list[str]]:
    """Returns the products' names and the files' paths that a button stands for, as of now.

    A product stands for itself, and for the rejected files that it lacks.
    """
    if cause:
        return failed.with_cause(site.db, chain, cause)
    product = find_product(site, product_id or 0)
    rejected = [
        it.path for it in explain.held_back(site, product) if it.state in FAILED_FILE_STATES
    ]
    return [product.name] * product.is_stuck, rejected


@routes.post("/ui/chains/{chain_id}/retry")
@open_to(Role.OPERATOR)
def retry_failures(
    request: Request,
    site: CurrentSite,
    caller: CurrentCaller,
    chain_id: str,
    cause: Text = "",
    product: ProductId = None,
) -> Response:
    chain = find_chain(site, chain_id).name
    names, paths = _failures(site, chain, cause, product)
    if not (names or paths):
        return back(request, "nothing")
    scope = Scope(cause=cause) if cause else Scope(products=tuple(names), paths=tuple(paths))
    with suppress(Busy):
        chains.ask_for_a_restart(site, caller, chain, scope)
        return back(request, "restart")
    return back(request, "busy")


@routes.post("/ui/chains/{chain_id}/dismiss")
@open_to(Role.OPERATOR)
def dismiss_failures(
    request: Request,
    site: CurrentSite,
    caller: CurrentCaller,
    chain_id: str,
    cause: Text = "",
    product: ProductId = None,
    reason: Text = "",
    seen: Text = "",
    incomplete_too: Text = "",
    origin: Text = "",
) -> Response:
    """Dismisses only what the operator has been shown. `seen` is the hash of that list."""
    chain = find_chain(site, chain_id, configured=False).name
    names, paths = _failures(site, chain, cause, product)
    if not (names or paths):
        return back(request, "nothing", origin)
    incomplete = [it for it in dismiss.left_incomplete(site, chain, paths) if it not in names]
    digest = fingerprint(ascii([names, paths, incomplete]))
    is_one_product = not (cause or paths or seen)
    if seen != digest and not is_one_product:
        fields = {"cause": cause, "product": product, "seen": digest}
        shown = {"names": names, "paths": paths, "incomplete": incomplete}
        return question(
            request, "dismiss.html", fields, origin, **shown, reason=reason, has_changed=bool(seen)
        )
    names += incomplete if incomplete_too else []
    done = dismiss.chosen(site, caller, chain, names, paths, required_reason(reason))
    return back(request, "dismiss" if done else "nothing", origin)


@routes.post("/ui/chains/{chain_id}/gaps")
@open_to(Role.OPERATOR)
def accept_gap(
    request: Request,
    site: CurrentSite,
    caller: CurrentCaller,
    chain_id: str,
    first: Text,
    last: Text,
    reason: Text = "",
) -> Response:
    """Accepts the expected periods from the one that holds `first` to the one that holds `last`."""
    name = find_chain(site, chain_id).name
    if not (expect := site.config.chain(name).expect):
        return back(request, "nothing")
    try:
        end = expect.periods.end_of(clock.parse_period(last)[0])
    except ValueError as error:
        raise BadInput(str(error)) from None
    gaps.accept(site, caller, name, f"{first}/{clock.iso(end - 0.001)}", required_reason(reason))
    return back(request, "accept")


@routes.post("/ui/chains/{chain_id}/withdraw")
@open_to(Role.OPERATOR)
def withdraw_acceptance(
    request: Request,
    site: CurrentSite,
    caller: CurrentCaller,
    chain_id: str,
    period: Text,
    acceptance: Annotated[int, Form()],
) -> Response:
    gaps.withdraw(site, caller, find_chain(site, chain_id).name, period, only=acceptance)
    return back(request, "withdraw")


@routes.post("/ui/chains/{chain_id}/{action}")
@open_to(Role.OPERATOR)
def act_on_chain(
    request: Request,
    site: CurrentSite,
    caller: CurrentCaller,
    chain_id: str,
    action: Literal["run", "restart", "stop", "pause", "resume"],
    session: Text = "",
) -> Response:
    state = find_chain(site, chain_id)
    if not _has_an_effect(site, state, action):
        return back(request, "nothing")
    try:
        if action == "run":
            chains.ask_for_a_run(site, caller, state.name, session.strip() or None)
        elif action == "restart":
            chains.ask_for_a_restart(site, caller, state.name, Scope())
        else:
            act = {"stop": chains.stop, "pause": chains.pause, "resume": chains.resume}[action]
            act(site, caller, state.name)
    except Busy:
        return back(request, "busy")
    return back(request, action)


def _has_an_effect(site: Site, state: control.ChainState, action: str) -> bool:
    """Tells whether there is still anything to act on. The page may be out of date."""
    if action == "restart":
        return bool(state.stopped or listing.count_failed(site.db, state.name))
    if action == "stop":
        return health.is_at_work(site, state) or bool(health.long_calls(site, state))
    return action == "run" or state.paused == (action == "resume")
