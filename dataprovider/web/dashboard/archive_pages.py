"""The dashboard's pages about the archive."""

from contextlib import suppress

from fastapi import APIRouter, Request, Response
from fastapi.responses import HTMLResponse
from sqlmodel import col, select

from dataprovider import clock
from dataprovider.archive import catalogue, criteria, damage, history, restore, search
from dataprovider.archive.record import Record
from dataprovider.archive.version import Holding
from dataprovider.db import queries
from dataprovider.errors import BadInput, NotFound
from dataprovider.formats.json import Json
from dataprovider.service import overview
from dataprovider.service.site import Site
from dataprovider.service.storage_looks import StorageLooks
from dataprovider.web import counting, downloads
from dataprovider.web.context import CurrentSite
from dataprovider.web.dashboard import drawings, lists
from dataprovider.web.dashboard.lists import PageNumber
from dataprovider.web.dashboard.rendering import page

routes = APIRouter(include_in_schema=False)
_looks = StorageLooks()


def _checks_of(site: Site, row_id: int) -> Json:
    held = site.db.find(select(Holding).where(col(Holding.aip) == row_id))
    passed = [it.intact_at or 0 for it in held]
    return {
        "damage": damage.of(site.db, [row_id]),
        "holdings": held,
        "passed": min(passed, default=0),
    }


def package_of(site: Site, name: str | None) -> Json:
    """What the pages show of an archived product, as far as this site's ingest has it."""
    versions = catalogue.versions_of(site.db, name) if name else []
    record: Record | None = None
    with suppress(NotFound):
        record = catalogue.find(site.db, name, in_brief=True) if name else None
    record = record or (versions[0][1] if versions else None)
    return {
        "record": record,
        "versions": [(it, _checks_of(site, row_id)) for row_id, it in versions],
        "references": list(restore.references(record)) if record else [],
        "has_preview": bool(record and downloads.preview_of(record)),
    }


@routes.get("/ui/archive")
def show_archive(request: Request, site: CurrentSite, number: PageNumber = 0) -> HTMLResponse:
    site.require_ingest()
    keys = ("q", "tag", "category", "after", "before", "observed", "bbox", "all", "sort")
    asked = {key: request.query_params.get(key, "").strip() for key in keys}
    records, fault = [], None
    try:
        after, before = (
            clock.parse_date(asked[key], site.config.timezone) if asked[key] else None
            for key in ("after", "before")
        )
        chosen = search.Search(
            all_versions=bool(asked["all"]),
            tags=[asked["tag"]] if asked["tag"] else [],
            categories=[asked["category"]] if asked["category"] else [],
            after=after,
            before=before,
            box=criteria.parse_box(asked["bbox"]) if asked["bbox"] else None,
            observed=criteria.parse_observed(asked["observed"]) if asked["observed"] else None,
            name=asked["q"],
        )
        order = lists.order(asked["sort"], name="provider_id", time="stored_at")
        records = search.in_order_of(site.db, chosen, order, lists.window(number))
    except (BadInput, ValueError) as error:
        fault = str(error)
    return page(request, "archive.html", records=records, filters=asked, fault=fault, number=number)


@routes.get("/ui/aips/{name}")
def show_aip(request: Request, site: CurrentSite, name: str) -> HTMLResponse:
    record = catalogue.find(site.db, name, in_brief=True)
    footprint = drawings.footprint(record.aip)
    (row,) = catalogue.named(site.db, record.urn)
    care: Json = {"checks": _checks_of(site, row.id or 0), "history": history.of(site.db, row)}
    return page(request, "aip.html", footprint=footprint, **care, **package_of(site, record.urn))


@routes.get("/ui/storages")
def show_storages(request: Request, site: CurrentSite) -> HTMLResponse:
    site.require_ingest()
    whole, counts = overview.of_site(site, counting.of(site)), counting.of(site).of_archive
    storages = [it | _looks.at(site, it["storage"]) for it in whole["storages"]]
    found = queries.newest(site.db, damage.Damage, [], slice(0, 50))
    return page(
        request,
        "storages.html",
        site=whole,
        storages=storages,
        damage=found,
        lacking=counts["lacking"],
    )


@routes.get("/ui/aips/{name}/thumbnail")
def show_thumbnail(site: CurrentSite, name: str) -> Response:
    return downloads.thumbnail(site, catalogue.find(site.db, name, in_brief=True))
