"""Lets a reader take a search's results away: as URLs, as CSV, or as lines of Python."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from urllib.parse import quote

from fastapi import APIRouter, Request
from fastapi.responses import StreamingResponse

from dataprovider import clock
from dataprovider.archive import collections
from dataprovider.archive.catalogue import criteria, paging, search
from dataprovider.archive.catalogue.search import Search
from dataprovider.archive.export.safe_names import safe_name
from dataprovider.archive.record import Record
from dataprovider.batches import batched
from dataprovider.config.users import Role
from dataprovider.errors import BadInput
from dataprovider.formats import json
from dataprovider.formats.json import Json
from dataprovider.formats.spreadsheets import csv_line
from dataprovider.names import as_text
from dataprovider.oais import geometry, observed
from dataprovider.service.callers import Caller
from dataprovider.service.site import Site
from dataprovider.web import readers
from dataprovider.web.access import open_to
from dataprovider.web.context import CurrentCaller, CurrentSite
from dataprovider.web.dashboard.catalogue.asking import Asked
from dataprovider.web.downloads import as_attachment
from dataprovider.web.stac import filters

routes = APIRouter(include_in_schema=False)

_MOST_WITH_NO_TOKEN = 10_000
_AT_ONCE = 200
_COLUMNS = (
    "product version collection start end west south east north platform files bytes url page"
)
_IN_STAC = ("collection", "observed", "bbox", "where", "sort")


def _records(request: Request, site: Site, caller: Caller) -> Iterator[Record]:
    """Returns all that the address's search finds. Any refusal comes before the first record."""
    asked = Asked.of(request)
    wanted = asked.search(site, caller)
    if caller.is_anonymous:
        by_boxes = replace(wanted, shape=None, box=asked.box)
        if search.count_up_to(site.db, by_boxes, _MOST_WITH_NO_TOKEN + 1) > _MOST_WITH_NO_TOKEN:
            raise BadInput(
                f"With no token, a list has at most {_MOST_WITH_NO_TOKEN:,} products. Narrow the "
                "search, or use the STAC API."
            )
    found = paging.following(site.db, wanted, asked.order, None, _AT_ONCE)
    return (record for _, record in found)


def _url_of(record: Record, base: str, asked: Asked) -> str:
    """Returns the URL of a version's zip, or of its only file if no other result has that name."""
    is_one_file = record.file_count == len(record.files) == 1
    if is_one_file and record.provider_id in record.files[0].filename and not asked["all"]:
        return f"{base}/aips/{record.urn}/files/{quote(record.files[0].label)}"
    return f"{base}/aips/{record.urn}/zip" if record.file_count else ""


def _as_a_file(name: str, kind: str, lines: Iterator[str]) -> StreamingResponse:
    chunks = ("".join(batch) for batch in batched(lines))
    return StreamingResponse(chunks, media_type=kind, headers=as_attachment(name))


@routes.get("/catalogue/urls.txt")
@open_to(Role.ANYBODY, is_a_download=True)
def list_urls(request: Request, site: CurrentSite, caller: CurrentCaller) -> StreamingResponse:
    base, records = readers.base_url(request, site.config), _records(request, site, caller)
    urls = (_url_of(record, base, Asked.of(request)) for record in records)
    return _as_a_file("urls.txt", "text/plain", (f"{url}\n" for url in urls if url))


@routes.get("/catalogue/products.csv")
@open_to(Role.ANYBODY, is_a_download=True)
def list_as_csv(request: Request, site: CurrentSite, caller: CurrentCaller) -> StreamingResponse:
    base, records = readers.base_url(request, site.config), _records(request, site, caller)
    asked = Asked.of(request)

    def lines() -> Iterator[str]:
        yield csv_line([*_COLUMNS.split(), "values"])
        yield from (as_text(csv_line(_cells(site, record, base, asked))) for record in records)

    return _as_a_file("products.csv", "text/csv", lines())


def _cells(site: Site, record: Record, base: str, asked: Asked) -> list[object]:
    values, period = observed.values_of(record.aip), observed.period_of(record.aip)
    box = geometry.extent(record.aip) if geometry.is_wgs84(record.aip) else None
    return [
        *(record.provider_id, record.version, collections.of(site.config, record)),
        *(map(clock.iso, period) if period else [None] * 2),
        *(box or [None] * 4),
        *(str(values.get("platform", "")), record.file_count, record.size),
        *(_url_of(record, base, asked), f"{base}/catalogue/products/{record.urn}"),
        json.dumps(values).decode(),
    ]


def as_python(asked: Asked, wanted: Search, base: str, caller: Caller) -> str:
    """Returns the lines that repeat a search with pystac-client."""
    arguments: Json = {}
    if asked["collection"]:
        arguments["collections"] = [safe_name(asked["collection"])]
    if wanted.observed and wanted.observed != (-criteria.EVER, criteria.EVER):
        ends = (".." if abs(end) >= criteria.EVER else clock.iso(end) for end in wanted.observed)
        arguments["datetime"] = "/".join(ends)
    if box := asked.box:
        arguments["bbox"] = list(box)
    tests = [
        {"op": own.sign, "args": [{"property": filters.property_for(own.key)}, _typed(own.value)]}
        for own in wanted.comparisons
    ]
    if tests:
        arguments["filter"] = tests[0] if len(tests) == 1 else {"op": "and", "args": tests}
    headers = "" if caller.is_anonymous else ', headers={"Authorization": "Bearer YOUR_TOKEN"}'
    others = ", ".join(key for key in asked.given if key not in _IN_STAC)
    return "\n".join(
        [
            *[f"# This finds more than the page, as STAC has no filter for: {others}."]
            * bool(others),
            *["# STAC also finds products with no time, by when they were stored."]
            * ("datetime" in arguments),
            "from pystac_client import Client",
            "",
            f"client = Client.open({f'{base}/stac'!r}{headers})",
            "search = client.search(",
            *(f"    {key}={value!r}," for key, value in arguments.items()),
            ")",
            "for item in search.items():",
            "    print(item.id, [asset.href for asset in item.assets.values()])",
        ]
    )


def _typed(text: str) -> object:
    """Returns `12` or `1.5` as a number. Any other text, such as `007` or `1.10`, stays text."""
    for kind in (int, float):
        with suppress(ValueError):
            if str(kind(text)) == text and text[-1].isdecimal():
                return kind(text)
    return text
