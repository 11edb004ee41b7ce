"""The page that searches the archive: `/catalogue`, and `/ui/archive` for operators."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial

from fastapi import APIRouter, Request
from fastapi.responses import HTMLResponse

from dataprovider.archive import collections
from dataprovider.archive.care import damage
from dataprovider.archive.catalogue import paging, search, summaries
from dataprovider.archive.catalogue.search import Search
from dataprovider.config.users import Role
from dataprovider.errors import BadInput
from dataprovider.formats.json import Json
from dataprovider.oais import observed
from dataprovider.service.callers import Caller
from dataprovider.service.site import Site
from dataprovider.web import counting, downloads, readers
from dataprovider.web.access import open_to
from dataprovider.web.context import CurrentCaller, CurrentSite
from dataprovider.web.dashboard import lists
from dataprovider.web.dashboard.catalogue import chart, exports, maps
from dataprovider.web.dashboard.catalogue.asking import Asked
from dataprovider.web.dashboard.lists import PageNumber
from dataprovider.web.dashboard.rendering import page_with_a_map
from dataprovider.web.stac import asking as stac

routes = APIRouter(include_in_schema=False)

# If more footprints than this lie near a box, they are counted by their own boxes, and not read.
_MOST_READ = 400
_MOST_KEYS = 40
_LAST_PAGE_WITH_NO_TOKEN = 400


@routes.get("/catalogue")
@open_to(Role.ANYBODY)
def show_catalogue(
    request: Request, site: CurrentSite, caller: CurrentCaller, number: PageNumber = 0
) -> HTMLResponse:
    return _page(request, site, caller, number, is_archive=False)


@routes.get("/ui/archive")
@open_to(Role.OPERATOR)
def show_archive(
    request: Request, site: CurrentSite, caller: CurrentCaller, number: PageNumber = 0
) -> HTMLResponse:
    return _page(request, site, caller, number, is_archive=True)


def _page(
    request: Request, site: Site, caller: Caller, number: int, is_archive: bool
) -> HTMLResponse:
    site.require_ingest()
    asked, config, visible = Asked.of(request), site.config, caller.visible_collections(site)
    name = config.collection_now(asked["collection"])
    chosen = {name: visible[name]} if name in visible else visible
    whole = [Search(placements=keys, sight=caller.sight(site)) for keys in chosen.values()]
    values = summaries.sample_of_values(site.db, whole[:10])
    try:
        found = _results(request, site, caller, asked, number)
    except BadInput as error:
        found = {"fault": str(error), "records": [], "box": None}
    is_introduced = name in visible or not (asked.given or number or is_archive)
    return page_with_a_map(
        request,
        "search.html",
        is_archive=is_archive,
        asked=asked,
        number=number,
        collections={own: config.collection(own) for own in visible},
        introduced=introductions(site, caller, chosen) if is_introduced else [],
        collection_of=partial(collections.of, config),
        chains=sorted({*config.chains, *map(config.name_now, paging.owners(site.db))})
        if is_archive
        else [],
        examples=_examples(values),
        map_faults=maps.faults(config) if is_archive else [],
        **found,
    )


def introductions(site: Site, caller: Caller, chosen: dict[str, list[str]]) -> list[Json]:
    """Returns the name, the settings and the extent of each of these collections."""
    sight = caller.sight(site)
    return [
        {
            "name": name,
            "settings": site.config.collection(name),
            "extent": counting.extent_of(site, name, keys, sight, counting.QUICK),
        }
        for name, keys in chosen.items()
    ]


def _results(request: Request, site: Site, caller: Caller, asked: Asked, number: int) -> Json:
    wanted, limits = asked.search(site, caller), stac.limits_of(caller)
    if caller.is_anonymous and number > _LAST_PAGE_WITH_NO_TOKEN:
        raise BadInput("Narrow the search, or sign in, to go further.")
    window = lists.window(number)
    records = paging.window(site.db, wanted, asked.order, window, limits.missed_footprints)
    by_day, is_exact = count_by_day(site, asked, wanted)
    return {
        "fault": None,
        "box": asked.box,
        "records": records,
        "previews": {record.urn for record in records if downloads.preview_of(record)},
        "damaged": damage.urns_among(site.db, [it.urn for it in records])
        if caller.is_staff
        else (),
        "count": sum(by_day.values()),
        "is_exact": is_exact,
        "undated": by_day.get(None, 0),
        "bars": chart.bars(by_day, wanted.observed[0]) if wanted.observed else chart.bars(by_day),
        "has_filters": wanted.has_filters,
        "unknown_keys": [] if records else _unknown_keys(site, wanted),
        "python": exports.as_python(asked, wanted, readers.base_url(request, site.config), caller),
    }


def count_by_day(site: Site, asked: Asked, wanted: Search) -> tuple[dict[int | None, int], bool]:
    """Returns the matches of each day, and whether those counts are exact or may be too high."""
    count = partial(summaries.count_by_day, site.db)
    if asked.given.keys() <= {"collection", "sort"}:
        key = "by day", tuple(wanted.placements or ()), wanted.placements is None, wanted.sight
        return counting.recent(site, key, partial(count, wanted)), True
    by_boxes = count(replace(wanted, shape=None, box=asked.box))
    if wanted.shape is None:
        return by_boxes, True
    return (count(wanted), True) if sum(by_boxes.values()) <= _MOST_READ else (by_boxes, False)


def _unknown_keys(site: Site, wanted: Search) -> list[str]:
    """Returns the keys of the conditions for which no product in sight has any value."""
    whole = Search(all_versions=True, placements=wanted.placements, sight=wanted.sight)

    def is_known(key: str) -> bool:
        return bool(search.count_up_to(site.db, replace(whole, more=[search.with_key(key)]), 1))

    return [own.key for own in wanted.comparisons if not is_known(own.key)]


def _examples(values: dict[str, list[object]]) -> dict[str, Iterable[str]]:
    """Returns a few values for each key that is offered, each as it is typed in a condition."""
    keys = [key for key in values if key not in (observed.INSTANT, observed.START, observed.END)]
    return {key: [_as_typed(value) for value in values[key][:5]] for key in keys[:_MOST_KEYS]}


def _as_typed(value: object) -> str:
    text = str(value)
    return (
        text if text.replace("-", "").replace(".", "").replace("_", "").isalnum() else f'"{text}"'
    )


def warm_up(site: Site, caller: Caller) -> None:
    """Fills the cache of slow counts for the page that this caller would see first."""
    introductions(site, caller, caller.visible_collections(site))
    count_by_day(site, asked := Asked({}), asked.search(site, caller))
