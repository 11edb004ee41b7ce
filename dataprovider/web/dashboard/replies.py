"""What a button answers with: the page that it was on, or a question."""

from collections.abc import Mapping
from typing import Annotated
from urllib.parse import parse_qsl, urlencode, urlsplit

from fastapi import Form, Request
from fastapi.responses import HTMLResponse, RedirectResponse

from dataprovider.errors import BadInput
from dataprovider.web.dashboard.rendering import is_our_page, page

Text = Annotated[str, Form()]


def origin_of(request: Request, remembered: str = "") -> str:
    """Returns the address of the page that a button was on. A question has `remembered` it."""
    referer = urlsplit(request.headers.get("referer", ""))
    address = remembered or f"{referer.path}?{referer.query}".rstrip("?")
    return address if is_our_page(address) else "/"


def back(request: Request, done: str, remembered: str = "") -> RedirectResponse:
    """Redirects to the page that the button was on. `done` picks the message from base.html."""
    origin = urlsplit(origin_of(request, remembered))
    query = dict(parse_qsl(origin.query)) | {"done": done}
    return RedirectResponse(f"{origin.path}?{urlencode(query)}", 303)


def question(
    request: Request, template: str, fields: Mapping[str, object], origin: str, **values: object
) -> HTMLResponse:
    """Returns a page that extends question.html. Its button posts `fields` to the same route."""
    return page(request, template, 200, fields=fields, origin=origin_of(request, origin), **values)


def required_reason(text: str) -> str:
    if not text.strip():
        raise BadInput("Give a reason. It is kept, for whoever wonders later.")
    return text
