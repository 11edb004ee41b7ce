"""Renders templates as pages.

The style sheet and the scripts are inlined in each page, and its Content-Security-Policy allows no
others.
"""

import base64
import hashlib
import json
import shlex
import time
from pathlib import Path
from urllib.parse import quote, urlencode

from jinja2 import Environment, FileSystemLoader, StrictUndefined
from markupsafe import Markup
from starlette.requests import Request
from starlette.responses import HTMLResponse

from dataprovider import clock
from dataprovider.names import as_line, as_text, size_text
from dataprovider.web.access import caller_of

_FOLDER = Path(__file__).parent / "templates"
_STYLE = (_FOLDER / "style.css").read_text("utf-8")
_SCRIPT = "".join((_FOLDER / name).read_text("utf-8") for name in ("live.js", "map.js"))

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


_POLICY = (
    f"default-src 'none'; style-src {_allowed(_STYLE)}; script-src {_allowed(_SCRIPT)}; "
    "img-src 'self' data:; connect-src 'self'; form-action 'self'; frame-ancestors 'none'; "
    "base-uri 'none'"
)


def _moment(value: str | float) -> float:
    return clock.parse_date(value) if isinstance(value, str) else value


def _relative(value: str | float) -> str:
    seconds = _moment(value) - time.time()
    if -60 < seconds < 1:
        return "just now"
    text = clock.duration_text(abs(seconds))
    return f"in {text}" if seconds > 0 else f"{text} ago"


def _link(path: str, **query: object) -> str:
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
_templates.globals.update(style=Markup(_STYLE), script=Markup(_SCRIPT), link=_link)
_templates.filters.update(
    number="{:,}".format,
    size=size_text,
    line=as_line,
    quoted=shlex.quote,
    iso=clock.iso,
    month=lambda text: time.strftime("%B %Y", time.strptime(text, "%Y-%m")),
    short_date=lambda moment: (
        clock.iso(moment, "minutes").replace("T", " ").removesuffix("Z").removesuffix(" 00:00")
    ),
    duration=clock.duration_text,
    relative=_relative,
    date=lambda value: clock.iso(_moment(value), "seconds").replace("T", " ").replace("Z", " UTC"),
    tone=lambda state: _TONE_OF.get(state, ""),
    pretty=lambda value: json.dumps(value, indent=2, ensure_ascii=False)[:200_000],
    segment=lambda text: quote(text, safe=""),
)


def prepare() -> None:
    """Compiles the templates at start-up, so that the first visit to a page is not slow."""
    for name in _templates.list_templates(["html"]):
        _templates.get_template(name)


def page(request: Request, template: str, status: int = 200, **values: object) -> HTMLResponse:
    text = _templates.get_template(template).render(
        request=request, user=caller_of(request), **values
    )
    return HTMLResponse(text, status, {"Content-Security-Policy": _POLICY})


def standalone(template: str, **values: object) -> str:
    """Renders a page that is to be saved as a file. It may load nothing, and run no script."""
    policy = f"default-src 'none'; style-src {_allowed(_STYLE)}"
    return _templates.get_template(template).render(policy=policy, **values)
