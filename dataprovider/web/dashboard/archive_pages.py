"""The dashboard's pages about the archive."""

from contextlib import suppress
from functools import partial

from fastapi import APIRouter, Request, Response
from fastapi.responses import HTMLResponse
from sqlmodel import col, select

from dataprovider import clock
from dataprovider.archive import collections, history
from dataprovider.archive.care import damage, status
from dataprovider.archive.catalogue import catalogue, criteria, paging, search
from dataprovider.archive.catalogue.tables import Damage, Holding
from dataprovider.archive.catalogue.terms import Comparison
from dataprovider.archive.edits import release_date_of
from dataprovider.archive.export import get
from dataprovider.archive.record import Record
from dataprovider.config.users import Role
from dataprovider.db import queries
from dataprovider.errors import BadInput, NotFound
from dataprovider.formats.json import Json
from dataprovider.service import status as site_status
from dataprovider.service.site import Site
from dataprovider.service.status import StorageProbes
from dataprovider.web import counting, downloads
from dataprovider.web.access import open_to
from dataprovider.web.context import CurrentCaller, CurrentSite, find_version
from dataprovider.web.dashboard import drawings, lists, maps
from dataprovider.web.dashboard.lists import PageNumber
from dataprovider.web.dashboard.rendering import page

routes = APIRouter(include_in_schema=False)
_looks = StorageProbes()
_MOST_COUNTED = 10_000
_FILTERS = (
    "q",
    "collection",
    "held",
    "chain",
    "observed",
    "bbox",
    "where",
    "tag",
    "category",
    "after",
    "before",
    "all",
    "sort",
    "centre",
    "storage",
    "copies",
)


def _checks_of(site: Site, row_id: int) -> Json:
    """Returns a version's damage, its holding in each storage, and when it was last intact.

    `passed` is the oldest of the storages' last good checks, or 0 if one has passed none.
    """
    held = site.db.find(select(Holding).where(col(Holding.aip) == row_id))
    passed = [holding.intact_at or 0 for holding in held]
    return {
        "damage": damage.of(site.db, [row_id]),
        "holdings": held,
        "passed": min(passed, default=0),
    }


def package_of(site: Site, name: str | None) -> Json:
    """Returns the template values for the archived product that has the URN `name`.

    If that version is not in the catalogue, `record` is the newest live one. It is None if this
    site's ingest has no version at all.
    """
    versions = catalogue.versions_of(site.db, name) if name else []
    record: Record | None = None
    with suppress(NotFound):
        record = catalogue.find(site.db, name, in_brief=True) if name else None
    record = record or (versions[0][1] if versions else None)
    return {
        "record": record,
        "versions": [(version, _checks_of(site, row_id)) for row_id, version in versions],
        "references": list(get.references(record)) if record else [],
        "has_preview": bool(record and downloads.preview_of(record)),
    }


@routes.get("/ui/archive")
@open_to(Role.OPERATOR)
def show_archive(request: Request, site: CurrentSite, number: PageNumber = 0) -> HTMLResponse:
    site.require_ingest()
    asked = {key: request.query_params.get(key, "").strip() for key in _FILTERS}
    records, count, box, faults = [], 0, None, []
    try:
        box = (chosen := _search(site, asked)).box
        order = lists.order(asked["sort"], name="provider_id", time="stored_at")
        records = search.in_order_of(site.db, chosen, order, lists.window(number))
        count = search.count_up_to(site.db, chosen, _MOST_COUNTED + 1)
    except (BadInput, ValueError) as error:
        # The advice to use quotes is meant for a shell, and not for a form.
        faults.append(str(error).replace(" in quotes", ""))
    is_refused = bool(faults)
    try:
        has_backdrop = bool(site.config.web.outlines and maps.backdrop(site.config.web.outlines))
    except BadInput as error:
        has_backdrop, faults = False, [*faults, str(error)]
    shown = records[: lists.PAGE_SIZE]
    return page(
        request,
        "archive.html",
        records=records,
        filters=asked,
        faults=faults,
        is_refused=is_refused,
        number=number,
        count=f"Over {_MOST_COUNTED:,}" if count > _MOST_COUNTED else f"{count:,}",
        chains=sorted({*site.config.chains, *map(site.config.name_now, paging.owners(site.db))}),
        collections={
            name: site.config.collection(name) for name in collections.in_use(site.db, site.config)
        },
        collection_of=partial(collections.of, site.config),
        previews={record.urn for record in shown if downloads.preview_of(record)},
        outlines=[
            (record, outline) for record in shown if (outline := maps.outline_of(record.aip))
        ],
        view=maps.view_of(box, asked["centre"] == "180"),
        box=box and maps.rectangle(box),
        has_backdrop=has_backdrop,
    )


def _search(site: Site, asked: dict[str, str]) -> search.Search:
    after, before = (
        clock.parse_date(asked[key], site.config.timezone) if asked[key] else None
        for key in ("after", "before")
    )
    return search.Search(
        all_versions=bool(asked["all"] or asked["held"]),
        is_held=bool(asked["held"]),
        placements=collections.placements_named(site.db, site.config, [asked["collection"]])
        if asked["collection"]
        else None,
        owners=site.config.names_of(asked["chain"]) if asked["chain"] else (),
        tags=[asked["tag"]] if asked["tag"] else [],
        categories=[asked["category"]] if asked["category"] else [],
        after=after,
        before=before,
        box=criteria.parse_box(asked["bbox"]) if asked["bbox"] else None,
        observed=criteria.parse_observed(asked["observed"]) if asked["observed"] else None,
        comparisons=[Comparison.parse(asked["where"])] if asked["where"] else [],
        name=asked["q"],
        holding=status.held_in(site.config, asked["storage"], asked["copies"])
        if asked["storage"]
        else (),
    )


@routes.get("/ui/outlines")
@open_to(Role.OPERATOR)
def show_outlines(site: CurrentSite) -> Response:
    """Returns the map's backdrop. It is not in the page, which is fetched again and again."""
    if not site.config.web.outlines:
        raise NotFound("chains.yaml names no `outlines`.")
    return Response(maps.backdrop(site.config.web.outlines), media_type="text/plain")


@routes.get("/ui/aips/{name}")
@open_to(Role.OPERATOR)
def show_aip(request: Request, site: CurrentSite, name: str) -> HTMLResponse:
    record = catalogue.find(site.db, name, in_brief=True)
    footprint = drawings.footprint(record.aip)
    (row,) = catalogue.named(site.db, record.urn)
    care: Json = {"checks": _checks_of(site, row.id or 0), "history": history.of(site.db, row)}
    collection = collections.of(site.config, record)
    care |= {"collection": collection, "settings": site.config.collection(collection)}
    care["release_date"] = release_date_of(record.aip)
    return page(request, "aip.html", footprint=footprint, **care, **package_of(site, record.urn))


@routes.get("/ui/storages")
@open_to(Role.OPERATOR)
def show_storages(request: Request, site: CurrentSite) -> HTMLResponse:
    site.require_ingest()
    whole = site_status.of_site(site, counts := counting.of(site))
    storages = [storage | _looks.at(site, storage["storage"]) for storage in whole["storages"]]
    found = queries.newest(site.db, Damage, [], slice(0, 50))
    return page(
        request,
        "storages.html",
        site=whole,
        storages=storages,
        damage=found,
        lacking=counts.of_archive["lacking"],
    )


@routes.get("/ui/aips/{name}/thumbnail")
@open_to(Role.ANYBODY)
def show_thumbnail(site: CurrentSite, caller: CurrentCaller, name: str) -> Response:
    return downloads.thumbnail(site, caller, find_version(site, caller, name, in_brief=True))
