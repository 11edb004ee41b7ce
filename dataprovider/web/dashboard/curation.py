"""A curator's pages: `edit`, `hold`, `delete` and `undelete`, for one AIP or a search's results.

The address holds the selection. Its page has the options, and posts them for a preview. The
preview's button posts them again, with the hash of what it has shown.
"""

import shlex
from collections.abc import Iterator
from typing import Annotated, Any, Literal

from fastapi import APIRouter, Form, Request
from fastapi.responses import HTMLResponse
from pydantic import BaseModel

from dataprovider.archive import collections
from dataprovider.batches import Stop
from dataprovider.commands.change import Change, Outcome
from dataprovider.commands.delete import Delete
from dataprovider.commands.edit import Edit, edits_from
from dataprovider.commands.hold import ChangeOfHolds
from dataprovider.commands.selection import Selection
from dataprovider.commands.undelete import Undelete
from dataprovider.config.users import Role
from dataprovider.errors import BadInput, Busy
from dataprovider.formats.json import Json
from dataprovider.names import counted
from dataprovider.service.callers import Caller
from dataprovider.service.site import Site
from dataprovider.web.access import open_to
from dataprovider.web.context import CurrentCaller, CurrentSite
from dataprovider.web.dashboard.catalogue.asking import Asked
from dataprovider.web.dashboard.rendering import link, page

routes = APIRouter(include_in_schema=False)

Action = Literal["edit", "hold", "lift", "delete", "undelete"]
_MOST_SHOWN = 20  # Beyond this many versions, only those that are refused get a line each.
_MOST_REFUSALS = 200


class Options(BaseModel):
    """The fields of a curator's form. A field for values, tags or categories has one per line."""

    reason: str = ""
    assignments: str = ""
    unset: str = ""
    add_tags: str = ""
    remove_tags: str = ""
    add_categories: str = ""
    remove_categories: str = ""
    collection: str = ""
    release_date: str = ""
    roll_back: bool = False
    purge: bool = False
    seen: str = ""  # This is the digest of the worklist that the preview has shown.


@routes.get("/ui/curate/{action}")
@open_to(Role.CURATOR)
def show_options(
    request: Request, site: CurrentSite, caller: CurrentCaller, action: Action
) -> HTMLResponse:
    return _page(request, site, action, _selection(request, site, caller), Options())


@routes.post("/ui/curate/{action}")
@open_to(Role.CURATOR)
def preview_or_carry_out(
    request: Request,
    site: CurrentSite,
    caller: CurrentCaller,
    action: Action,
    options: Annotated[Options, Form()],
) -> HTMLResponse:
    selection = _selection(request, site, caller)
    try:
        with _change(site, caller, action, selection, options).choosing() as change:
            if (digest := change.worklist.digest()) == options.seen:
                result = _carry_out(change)
                return _page(request, site, action, selection, options, result=result)
            preview = _preview(change) | {"digest": digest}
    except (BadInput, Busy) as problem:
        return _page(request, site, action, selection, options, fault=str(problem))
    return _page(request, site, action, selection, options, preview=preview)


def _page(
    request: Request,
    site: Site,
    action: Action,
    selection: Selection,
    options: Options,
    **step: Any,
) -> HTMLResponse:
    names = selection.names
    return page(
        request,
        "curate.html",
        400 if "fault" in step else 200,
        action=action,
        selection=selection,
        options=options,
        origin=f"/ui/aips/{names[0]}" if names else link("/ui/archive", **Asked.of(request).given),
        collections=collections.placements(site.db, site.config),
        **{"fault": None, "preview": None, "result": None} | step,
    )


def _selection(request: Request, site: Site, caller: Caller) -> Selection:
    if name := request.query_params.get("aip"):
        return Selection(name, [name])
    asked = Asked.of(request)
    if not (search := asked.search(site, caller)).has_filters:
        raise BadInput("Search for something first. A change is never made to the whole archive.")
    words = (f"{key}={value}" for key, value in asked.given.items() if key != "sort")
    return Selection(shlex.join(words), search=search)


def _change(
    site: Site, caller: Caller, action: Action, selection: Selection, options: Options
) -> Change[Any]:
    common = site, selection, caller, options.reason.strip() or None, Stop()
    if action == "delete":
        return Delete(*common, options.purge, options.roll_back)
    if action == "undelete":
        return Undelete(*common)
    if action in ("hold", "lift"):
        return ChangeOfHolds(*common, lifts=action == "lift")
    edits = edits_from(
        site.config,
        _lines(options.assignments),
        _lines(options.unset),
        (_lines(options.add_tags), _lines(options.remove_tags)),
        (_lines(options.add_categories), _lines(options.remove_categories)),
        options.release_date.strip() or None,
    )
    return Edit(*common, edits, options.collection or None)


def _lines(text: str) -> list[str]:
    return [line.strip() for line in text.splitlines() if line.strip()]


def _preview(change: Change[Any]) -> Json:
    contents = change.worklist.contents()
    what = contents.examples[0] if contents.versions == 1 else counted(contents.versions, "version")
    is_small = contents.versions <= _MOST_SHOWN
    return {
        "chosen": contents.in_words(),
        "remarks": list(change.remarks()),
        "outcomes": _shown(change.rehearsal(), is_small) if is_small else [],
        "question": change.question(what),
    }


def _carry_out(change: Change[Any]) -> Json:
    """Makes a change in the catalogue. The service's own tasks then take it to the storages."""
    warnings: list[str] = []
    is_small = change.worklist.count() <= _MOST_SHOWN
    change.start(warnings.append)
    outcomes = _shown(change.outcomes(), is_small)
    change.end()
    return {"outcomes": outcomes, "tally": +change.tally, "warnings": warnings}


def _shown(batches: Iterator[list[Outcome]], is_small: bool) -> list[Outcome]:
    """Goes through all the batches, and returns the outcomes that get a line each."""
    shown: list[Outcome] = []
    for batch in batches:
        shown += [it for it in batch if is_small or it.problem][: _MOST_REFUSALS - len(shown)]
    return shown
