"""Renders templates as pages.

The style sheet and the scripts are inlined in each page. Its Content-Security-Policy allows no
others, except that a page with a map may load the map's library from this service.
"""

import base64
import hashlib
import json
import re
import shlex
import time
from pathlib import Path
from urllib.parse import quote, urlencode

from jinja2 import Environment, FileSystemLoader, StrictUndefined
from markupsafe import Markup
from starlette.requests import Request
from starlette.responses import HTMLResponse

from dataprovider import clock
from dataprovider.formats.json import Json
from dataprovider.names import as_line, as_text, size_text
from dataprovider.oais import observed
from dataprovider.service import registry
from dataprovider.service.registry import Role
from dataprovider.service.site import Site
from dataprovider.web.access import caller_of

_FOLDER = Path(__file__).parent / "templates"
_STYLE = (_FOLDER / "style.css").read_text("utf-8")
_SCRIPT = "".join(
    (_FOLDER / name).read_text("utf-8") for name in ("live.js", "forms.js", "arrows.js")
)

# A tone is the CSS class that gives a state its colour.
_TONES = {
    "good": "INGESTED SUCCESS FINISHED ACQUIRED COMPLETED UPDATED",
    "warn": "ACQUIRING IN_PROGRESS WAITING_VERSIONING_MODE SCHEDULED_INTERRUPTED SKIPPED",
    "bad": "ERROR INVALID DENIED GENERATION_ERROR INGESTION_FAILED NOT_SCHEDULED_INVALID",
    "busy": "SCHEDULED SUBMITTED GRANTED VALID",
}
_TONE_OF = {state: tone for tone, states in _TONES.items() for state in states.split()}


def _allowed(text: str) -> str:
    """Returns the hash by which a Content-Security-Policy allows this inline style or script."""
    return f"'sha256-{base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()}'"


def _policy(own_files: str = "", tiles: str = "") -> str:
    return (
        f"default-src 'none'; style-src {_allowed(_STYLE)} {own_files}; "
        f"script-src {_allowed(_SCRIPT)} {own_files}; img-src 'self' data: {tiles}; "
        "connect-src 'self'; form-action 'self'; frame-ancestors 'none'; base-uri 'none'"
    )


_POLICY = _policy()
_OUR_PAGE = re.compile(r"/(|ui/.*|catalogue.*|aips/.*)(\?.*)?")


def is_our_page(address: str) -> bool:
    """Tells whether a browser may be sent to this address, which a request has given."""
    return address.isprintable() and address.isascii() and bool(_OUR_PAGE.fullmatch(address))


def _moment(value: str | float) -> float:
    return clock.parse_date(value) if isinstance(value, str) else value


def _relative(value: str | float) -> str:
    seconds = _moment(value) - time.time()
    if -60 < seconds <= 0:
        return "just now"
    text = clock.rough_duration_text(max(abs(seconds), 1))
    return f"in {text}" if seconds > 0 else f"{text} ago"


def _period(package: Json) -> str:
    """Returns a package's time of observation, to the minute, or an empty text."""
    start, end = observed.period_of(package) or (None, None)
    if start is None or end is None:
        return ""
    first, last = _short_date(start), _short_date(end)
    is_one_day = start % clock.DAY == 0 and clock.DAY - 1 <= end - start <= clock.DAY
    if first == last or is_one_day:
        return first
    if first[:10] == last[:10]:
        return f"{first[:10]} {first[11:] or '00:00'} to {last[11:]}"
    return f"{first} to {last}"


def _short_date(moment: float) -> str:
    return clock.iso(moment, "minutes").replace("T", " ").removesuffix("Z").removesuffix(" 00:00")


def link(path: str, **query: object) -> str:
    given = {key: value for key, value in query.items() if value not in (None, "")}
    return f"{path}?{urlencode(given)}" if given else path


_templates = Environment(
    loader=FileSystemLoader(_FOLDER),
    autoescape=True,
    auto_reload=False,
    undefined=StrictUndefined,
    finalize=lambda value: as_text(value) if type(value) is str else value,
    trim_blocks=True,
    lstrip_blocks=True,
)
_templates.globals.update(style=Markup(_STYLE), script=Markup(_SCRIPT), link=link)
_templates.filters.update(
    number="{:,}".format,
    size=size_text,
    line=as_line,
    quoted=shlex.quote,
    iso=clock.iso,
    month=lambda text: time.strftime("%B %Y", time.strptime(text, "%Y-%m")),
    short_date=_short_date,
    duration=clock.duration_text,
    relative=_relative,
    date=lambda value: clock.iso(_moment(value), "seconds").replace("T", " ").replace("Z", " UTC"),
    tone=lambda state: _TONE_OF.get(state, ""),
    pretty=lambda value: json.dumps(value, indent=2, ensure_ascii=False)[:200_000],
    as_json=json.dumps,
    period=_period,
    values=observed.values_of,
    segment=lambda text: quote(text, safe=""),
)


def prepare() -> None:
    """Compiles the templates at start-up, so that the first visit to a page is not slow."""
    for name in _templates.list_templates(["html"]):
        _templates.get_template(name)


def page(request: Request, template: str, status: int = 200, **values: object) -> HTMLResponse:
    user, service = caller_of(request), request.app.state.service
    text = _templates.get_template(template).render(
        request=request,
        user=user,
        config_error=service.config_error if user.is_staff else None,
        missing_roles=_missing_roles(service.site) if user.is_staff and status == 200 else [],
        has_a_catalogue=service.site.config.ingest.embedded,
        **values,
    )
    return HTMLResponse(text, status, {"Content-Security-Policy": _POLICY})


def page_with_a_map(request: Request, template: str, **values: object) -> HTMLResponse:
    web = request.app.state.service.site.config.web
    response = page(
        request, template, 200, tiles=web.tiles, tiles_credit=web.tiles_credit, **values
    )
    response.headers["Content-Security-Policy"] = _policy("'self'", web.origin_of_tiles)
    return response


def _missing_roles(site: Site) -> list[Role]:
    """Returns the roles that the site needs, and that no running service has."""
    needed = [Role.ACQUISITION] * bool(site.config.chains)
    needed += [Role.INGEST] * site.config.ingest.embedded
    taken = {role for service in registry.alive(site.db) for role in service["roles"]}
    return [role for role in needed if role not in taken]


def standalone(template: str, **values: object) -> str:
    """Renders a page that is to be saved as a file. It may load nothing, and run no script."""
    policy = f"default-src 'none'; style-src {_allowed(_STYLE)}"
    return _templates.get_template(template).render(policy=policy, **values)
