"""Lets each route declare who may call it. `gate.py` refuses a route that has declared nothing.

Put `@open_to(Role.OPERATOR)`, or another role, below the decorator that gives the route its path.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

from fastapi.routing import iter_route_contexts
from starlette.requests import Request
from starlette.routing import BaseRoute, Match
from starlette.types import Scope

from dataprovider.config.users import Role
from dataprovider.service.callers import Caller

Endpoint = TypeVar("Endpoint", bound=Callable[..., Any])

# This key is set in the ASGI scope of a HEAD request, because routes see that request as a GET.
IS_HEAD = "is_head"


@dataclass(frozen=True)
class Access:
    # A route for ANYBODY must apply the caller's sight. While nothing is public, it needs a token.
    role: Role
    is_always_open: bool = False  # It tells nothing of the archive, and never needs a token.
    admits_the_read_token: bool = False
    acts_on_a_get: bool = False  # It changes state even on a GET, as it does in REGARDS.
    is_a_download: bool = False
    takes_uploads: bool = False


def open_to(role: Role, **traits: bool) -> Callable[[Endpoint], Endpoint]:
    """Returns a decorator that declares a route's `Access`."""

    def declare(endpoint: Endpoint) -> Endpoint:
        vars(endpoint)["access"] = Access(role, **traits)
        return endpoint

    return declare


def declared_for(routes: Sequence[BaseRoute], scope: Scope) -> Access | None:
    """Returns the access of the route that will take a request, or None if it declares none.

    If no route fits, the router has only a 404, a 405 or a redirect to give, and anybody may ask.
    """
    for route in iter_route_contexts(routes):
        if route.matches(scope)[0] == Match.FULL:
            return getattr(route.endpoint, "access", None)
    return Access(Role.ANYBODY)


def caller_of(request: Request) -> Caller:
    caller: Caller = request.state.caller
    return caller


def address_of(request: Request) -> str:
    """Returns the client's network address. A trusted proxy gives it in X-Forwarded-For."""
    return request.client.host if request.client else "unknown"
