"""The routes below /stac."""

from dataclasses import replace
from functools import cache
from typing import Annotated
from urllib.parse import urlencode

from fastapi import APIRouter, Depends, Query, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.openapi.utils import get_openapi
from pydantic import BaseModel, ConfigDict, ValidationError

from dataprovider.archive.catalogue import catalogue, paging
from dataprovider.archive.catalogue.search import Search
from dataprovider.config.users import Role
from dataprovider.errors import NotFound
from dataprovider.formats import json
from dataprovider.formats.json import Json
from dataprovider.web.access import open_to
from dataprovider.web.context import CurrentSite
from dataprovider.web.stac import asking
from dataprovider.web.stac.asking import ItemSearch
from dataprovider.web.stac.documents import CLASSES, GEOJSON, OPENAPI, SCHEMA, Documents

routes = APIRouter(prefix="/stac", tags=["stac"], default_response_class=Response)


class InAQuery(BaseModel):
    """Lists have commas between their parts."""

    model_config = ConfigDict(extra="allow")  # `ItemSearch` refuses unknown parameters later.

    bbox: str | None = None
    intersects: str | None = None
    datetime: str | None = None
    ids: str | None = None
    collections: str | None = None
    limit: str | None = None
    sortby: str | None = None
    token: str | None = None
    filter: str | None = None


async def _documents(site: CurrentSite, request: Request) -> Documents:
    site.require_ingest()
    return Documents(site, request)


Made = Annotated[Documents, Depends(_documents)]
Asked = Annotated[InAQuery, Query()]


@routes.get("")
@routes.get("/", include_in_schema=False)
@open_to(Role.ANYBODY)
def landing_page(made: Made) -> Response:
    return _answer(made.landing_page())


@routes.get("/conformance")
@open_to(Role.ANYBODY)
def conformance() -> Response:
    return _answer({"conformsTo": CLASSES})


@routes.get("/api", openapi_extra={"security": []})
@open_to(Role.ANYBODY, is_always_open=True)
def description(request: Request, made: Made) -> Response:
    """It tells nothing of the archive, and tools ask for it with no token."""
    servers = [{"url": made.link("root")["href"].removesuffix("/stac")}]
    return _answer(_openapi(request.app.version) | {"servers": servers}, OPENAPI)


@cache
def _openapi(version: str) -> Json:
    return get_openapi(title="STAC API", version=version, routes=routes.routes)


@routes.get("/collections")
@open_to(Role.ANYBODY)
def collections(made: Made) -> Response:
    links = [made.link("root"), made.link("self", "/collections")]
    return _answer({"collections": list(map(made.collection, made.collections)), "links": links})


@routes.get("/collections/{collection_id}")
@open_to(Role.ANYBODY)
def collection(made: Made, collection_id: str) -> Response:
    return _answer(made.collection(made.name_of(collection_id)))


@routes.get("/collections/{collection_id}/items")
@open_to(Role.ANYBODY)
def items(made: Made, collection_id: str, asked: Asked) -> Response:
    made.name_of(collection_id)
    path = f"/collections/{collection_id}"
    page = _page_for_a_query(made, f"{path}/items", asked, collections=collection_id)
    page["links"].append(made.link("collection", path))
    return _answer(page, GEOJSON)


@routes.get("/collections/{collection_id}/items/{item_id}")
@open_to(Role.ANYBODY)
def item(made: Made, collection_id: str, item_id: str) -> Response:
    """An id with no `-Vn` stands for the product's latest version."""
    db, placements = made.site.db, made.collections[made.name_of(collection_id)]
    for is_one_version in (True, False):
        is_named = paging.is_named(db, [item_id], with_a_version=is_one_version)
        wanted = Search(
            all_versions=is_one_version, placements=placements, more=[is_named], sight=made.sight
        )
        for _, brief in paging.following(db, wanted, paging.NEWEST_FIRST, None, 2):
            return _answer(made.item(catalogue.find(db, brief.urn)), GEOJSON)
    raise NotFound(f'{collection_id} has no item "{item_id}".')


@routes.get("/queryables")
@open_to(Role.ANYBODY)
def queryables(made: Made) -> Response:
    return _answer(made.queryables(), SCHEMA)


@routes.get("/collections/{collection_id}/queryables")
@open_to(Role.ANYBODY)
def queryables_of_a_collection(made: Made, collection_id: str) -> Response:
    return _answer(made.queryables(made.name_of(collection_id)), SCHEMA)


@routes.get("/search")
@open_to(Role.ANYBODY)
def search_by_get(made: Made, asked: Asked) -> Response:
    return _answer(_page_for_a_query(made, "/search", asked), GEOJSON)


@routes.post("/search")
@open_to(Role.ANYBODY)
def search_by_post(made: Made, search: ItemSearch) -> Response:
    page, token = _page(made, search)
    if token:
        body = search.model_dump(exclude_none=True, by_alias=True) | {"token": token}
        page["links"].append(
            made.link("next", "/search", GEOJSON) | {"method": "POST", "body": body}
        )
    return _answer(page, GEOJSON)


def _page_for_a_query(made: Documents, path: str, asked: InAQuery, **fixed: str) -> Json:
    """Returns a page of a GET search, with its links. `fixed` overrides the query's parameters."""
    given = asked.model_dump(exclude_none=True)
    try:
        search = ItemSearch.model_validate(asking.from_query(given | fixed))
    except ValidationError as error:
        raise RequestValidationError(error.errors()) from None
    page, token = _page(made, search)
    page["links"].append(made.link("self", f"{path}?{urlencode(given)}".rstrip("?"), GEOJSON))
    if token:
        page["links"].append(
            made.link("next", f"{path}?{urlencode(given | {'token': token})}", GEOJSON)
        )
    return page


def _page(made: Documents, search: ItemSearch) -> tuple[Json, str | None]:
    """Returns a page of items, and the token of the next page, or None if this is the last."""
    db, limits = made.site.db, asking.limits_of(made.caller)
    chosen = made.named(search.collections) if search.collections else made.collections
    wanted = replace(search.wanted(db, chosen, limits), sight=made.sight)
    size, order = search.page_size(limits), search.order(chosen)
    features: list[Json] = []
    last, files, token = search.after(order), 0, None
    for key, record in paging.following(
        db, wanted, order, last, size + 1, limits.missed_footprints
    ):
        if len(features) == size or files >= limits.files:
            token = asking.token_for(last or ())
            break
        features.append(made.item(record))
        last, files = key, files + len(record.files)
    page = {"type": "FeatureCollection", "features": features, "numberReturned": len(features)}
    return page | {"links": [made.link("root")]}, token


def _answer(document: Json, kind: str = "application/json") -> Response:
    return Response(json.dumps(document), media_type=kind)
