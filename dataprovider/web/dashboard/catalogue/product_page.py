"""The page of an archived product: `/catalogue/products/…`, and `/ui/aips/…` for operators."""

from urllib.parse import quote

from fastapi import APIRouter, Request, Response
from fastapi.responses import HTMLResponse

from dataprovider.archive import collections, history
from dataprovider.archive.care import damage
from dataprovider.archive.catalogue import catalogue
from dataprovider.archive.edits import release_date_of
from dataprovider.archive.export import get
from dataprovider.archive.record import FILES_SHOWN, Deletion, Record
from dataprovider.commands import undelete
from dataprovider.config.users import Role
from dataprovider.errors import NotFound
from dataprovider.formats.json import Json
from dataprovider.oais import file_tree, geometry
from dataprovider.oais.content import locations_of
from dataprovider.service.callers import Caller
from dataprovider.service.site import Site
from dataprovider.web import downloads, readers
from dataprovider.web.access import open_to
from dataprovider.web.context import CurrentCaller, CurrentSite, find_version
from dataprovider.web.dashboard import lists
from dataprovider.web.dashboard.catalogue import maps, versions
from dataprovider.web.dashboard.lists import OtherPage, PageNumber
from dataprovider.web.dashboard.rendering import page, page_with_a_map

routes = APIRouter(include_in_schema=False)

_FILES_ON_A_PAGE = 100


@routes.get("/ui/aips/{name}/thumbnail")
@open_to(Role.ANYBODY)
def show_thumbnail(site: CurrentSite, caller: CurrentCaller, name: str) -> Response:
    return downloads.thumbnail(site, caller, find_version(site, caller, name, in_brief=True))


@routes.get("/catalogue/products/{name:path}")
@open_to(Role.ANYBODY)
def show_to_a_reader(
    request: Request,
    site: CurrentSite,
    caller: CurrentCaller,
    name: str,
    number: PageNumber = 0,
    versions_page: OtherPage = 0,
) -> HTMLResponse:
    pages = {"files": number, "versions": versions_page}
    return _page(request, site, caller, name, pages, is_archive=False)


@routes.get("/ui/aips/{name}")
@open_to(Role.OPERATOR)
def show_to_an_operator(
    request: Request,
    site: CurrentSite,
    caller: CurrentCaller,
    name: str,
    number: PageNumber = 0,
    versions_page: OtherPage = 0,
    history_page: OtherPage = 0,
) -> HTMLResponse:
    pages = {"files": number, "versions": versions_page, "history": history_page}
    return _page(request, site, caller, name, pages, is_archive=True)


def _page(
    request: Request, site: Site, caller: Caller, name: str, pages: dict[str, int], is_archive: bool
) -> HTMLResponse:
    try:
        record = find_version(site, caller, name, in_brief=True)
    except NotFound:
        if withdrawn := _withdrawn(site, caller, name):
            return page(request, "withdrawn.html", 410, is_archive=is_archive, **withdrawn)
        raise
    uuid, sight, base = record.number[0], caller.sight(site), readers.base_url(request, site.config)
    collection, is_placed = collections.of(site.config, record), geometry.is_wgs84(record.aip)
    return page_with_a_map(
        request,
        "aip.html",
        is_archive=is_archive,
        record=record,
        pages=pages,
        latest=versions.seen(site, uuid, sight, slice(0, 1))[0],
        versions=versions.listed(site, uuid, sight, pages["versions"], for_staff=is_archive),
        collection=collection,
        settings=site.config.collection(collection),
        box=geometry.extent(record.aip) if is_placed else None,
        features=maps.features_of([record]),
        has_preview=bool(downloads.preview_of(record)),
        address=f"{base}/catalogue/products/{record.urn}",
        address_of_the_latest=f"{base}/catalogue/products/{quote(record.provider_id, safe='')}",
        **_files(site, record, pages["files"], is_archive),
        **(_for_staff(site, record, pages["history"]) if is_archive else {}),
    )


def _files(site: Site, brief: Record, number: int, for_staff: bool) -> Json:
    """Returns a page of the stored files, which the references to files elsewhere follow."""
    is_whole = not brief.omitted[0] and len(file_tree.contents_of(brief.aip)) < FILES_SHOWN
    record = brief if is_whole else catalogue.find(site.db, brief.urn)
    every: list[object] = [*sorted(record.files, key=lambda file: file.label)]
    for data_object in get.references(record):
        places = [own["url"] for own in locations_of(data_object)]
        urls = places if for_staff else list(readers.public_urls(data_object))
        every.append({"reference": data_object["filename"], "urls": urls})
    return {"files": every[lists.window(number, _FILES_ON_A_PAGE)], "file_count": len(every)}


def _for_staff(site: Site, record: Record, history_page: int) -> Json:
    (row,) = catalogue.named(site.db, record.urn)
    return {
        "checks": versions.checks_of(site, record, damage.by_version(site.db, row.uuid)),
        "history": history.of(site.db, row)[::-1][lists.window(history_page)],
        "release_date": release_date_of(record.aip),
    }


def _withdrawn(site: Site, caller: Caller, name: str) -> Json | None:
    """Returns what is known of a deleted version, or None if the caller could not have seen it."""
    rows, sight = catalogue.named(site.db, name), caller.sight(site)
    if not (deleted := [row for row in rows if row.deletion]):
        return None
    deletion = Deletion.from_bytes((row := deleted[-1]).deletion or b"")
    live = versions.seen(site, row.uuid, sight, slice(0, 1))
    if sight:
        # An older version is hidden with its product, and so is a deleted one.
        is_hidden = not live and versions.seen(site, row.uuid, None, slice(0, 1))
        if is_hidden or not sight.saw(row, deletion):
            return None
    return {
        "deletion": deletion,
        "urn": deletion.record and deletion.record.urn,
        "is_kept": undelete.is_kept(row),
        "successor": next(iter(live), None),
    }
