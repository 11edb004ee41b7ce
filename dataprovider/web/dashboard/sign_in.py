"""The routes by which a browser signs in with a token, and signs out."""

from fastapi import APIRouter, Request, Response
from fastapi.responses import RedirectResponse
from starlette.concurrency import run_in_threadpool

from dataprovider import events
from dataprovider.config.users import Role, hash_of
from dataprovider.service import sign_ins
from dataprovider.service.callers import Caller
from dataprovider.web.access import address_of, open_to
from dataprovider.web.context import CurrentCaller, CurrentSite
from dataprovider.web.credentials import Credentials
from dataprovider.web.dashboard.rendering import is_our_page, page
from dataprovider.web.dashboard.replies import Text

routes = APIRouter(include_in_schema=False)


@routes.get("/login")
@open_to(Role.ANYBODY, is_always_open=True)
async def sign_in_by_link(
    request: Request, site: CurrentSite, caller: CurrentCaller, token: str = "", next: str = ""
) -> Response:
    """`next` is the page to go on to."""
    known: Credentials = request.app.state.credentials
    if not token:
        status = 401 if caller.is_anonymous else 200
        return page(request, "login.html", status, is_wrong=False, next=next)
    if not (holder := known.holder_of(token, site.config)):
        await request.app.state.wrong_tokens.slow_down(address_of(request), request.url.path)
        return page(request, "login.html", 401, is_wrong=True, next=next)
    cookie = await run_in_threadpool(sign_ins.begin, site.db, holder.name, hash_of(token.strip()))
    events.info("web.signed_in", "Signed in.", actor=holder.name, address=address_of(request))
    # The redirect also takes the token out of the address bar.
    response = RedirectResponse(_first_page(holder, next), 303)
    is_secure = request.url.scheme == "https"
    # With "lax", a link in a mail works. The gate refuses any change that another site asks for.
    response.set_cookie(known.cookie_name, cookie, httponly=True, samesite="lax", secure=is_secure)
    return response


def _first_page(user: Caller, wanted: str) -> str:
    if is_our_page(wanted) and (user.is_staff or wanted.startswith(("/catalogue", "/aips/"))):
        return wanted
    return "/" if user.is_staff else "/catalogue"


@routes.post("/login")
@open_to(Role.ANYBODY, is_always_open=True)
async def sign_in_by_form(
    request: Request, site: CurrentSite, caller: CurrentCaller, token: Text = "", next: Text = ""
) -> Response:
    return await sign_in_by_link(request, site, caller, token, next)


@routes.post("/logout")
@open_to(Role.READER)
def sign_out(request: Request, site: CurrentSite) -> Response:
    name = request.app.state.credentials.cookie_name
    sign_ins.end(site.db, request.cookies.get(name, ""))
    response = RedirectResponse("/login", 303)
    response.delete_cookie(name)
    return response
