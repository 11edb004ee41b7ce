"""Builds the documents of the STAC API, with links to the address that the client uses.

The latest version of each product is an item of its collection.
"""

from collections import Counter
from collections.abc import Collection
from functools import cached_property
from urllib.parse import quote

from fastapi import Request

from dataprovider.archive import collections
from dataprovider.archive.catalogue import summaries
from dataprovider.archive.catalogue.search import Search
from dataprovider.archive.catalogue.sight import Sight
from dataprovider.archive.export import stac_items
from dataprovider.archive.export.safe_names import safe_name
from dataprovider.archive.record import Record
from dataprovider.errors import NotFound
from dataprovider.formats.json import Json
from dataprovider.oais import observed
from dataprovider.service.site import Site
from dataprovider.web import counting, readers
from dataprovider.web.access import caller_of
from dataprovider.web.stac import filters

GEOJSON, OPENAPI = "application/geo+json", "application/vnd.oai.openapi+json;version=3.1"
_MOST_SAMPLED = 50  # The queryables have the keys of this many collections.
SCHEMA = "application/schema+json"
_QUERYABLES = "http://www.opengis.net/def/rel/ogc/1.0/queryables"
_OF_STAC = (
    *("core", "collections", "ogcapi-features", "ogcapi-features#sort"),
    *("item-search", "item-search#sort", "item-search#filter"),
)
# Basic CQL2 is not among these, as it needs OR, NOT and IS NULL.
_OF_OGC = (
    *(f"ogcapi-features-1/1.0/conf/{it}" for it in ("core", "geojson")),
    *(f"ogcapi-features-3/1.0/conf/{it}" for it in ("filter", "features-filter", "queryables")),
    *(f"cql2/1.0/conf/{it}" for it in ("cql2-text", "cql2-json")),
)
CLASSES = [
    *(f"https://api.stacspec.org/v1.0.0/{it}" for it in _OF_STAC),
    *(f"http://www.opengis.net/spec/{it}" for it in _OF_OGC),
]


class Documents:
    def __init__(self, site: Site, request: Request) -> None:
        self.site, self._base = site, readers.base_url(request, site.config)
        self.caller = caller_of(request)

    @cached_property
    def sight(self) -> Sight | None:
        return self.caller.sight(self.site)

    def link(self, relation: str, path: str = "", kind: str = "application/json") -> Json:
        return {"rel": relation, "href": f"{self._base}/stac{path}", "type": kind}

    @cached_property
    def collections(self) -> dict[str, list[str]]:
        """Returns the placements of each collection that the caller may see, by its name."""
        return self.caller.visible_collections(self.site)

    def named(self, collection_ids: Collection[str]) -> dict[str, list[str]]:
        """Returns the collections with these ids. An id from a chain's former name works too."""
        config = self.site.config
        formerly = (old for chain in config.chains.values() for old in chain.formerly)
        names = (*self.collections, *config.chains, *formerly)
        wanted = {
            config.collection_now(name) for name in names if safe_name(name) in collection_ids
        }
        return {name: keys for name, keys in self.collections.items() if name in wanted}

    def name_of(self, collection_id: str) -> str:
        for name in self.named([collection_id]):
            return name
        raise NotFound(f'No collection has the id "{collection_id}".')

    def landing_page(self) -> Json:
        links = [
            *(self.link(relation) for relation in ("self", "root")),
            self.link("conformance", "/conformance"),
            self.link("data", "/collections"),
            self.link(_QUERYABLES, "/queryables", SCHEMA),
            self.link("service-desc", "/api", OPENAPI),
            *(
                self.link("search", "/search", GEOJSON) | {"method": method}
                for method in ("GET", "POST")
            ),
            *(
                self.link("child", _path_of(name))
                | {"title": self.site.config.collection(name).title or name}
                for name in self.collections
            ),
        ]
        return stac_items.catalogue(self.site.config.tenant) | {
            "conformsTo": CLASSES,
            "links": links,
        }

    def collection(self, name: str) -> Json:
        extent = counting.extent_of(
            self.site, name, self.collections[name], self.sight, counting.PATIENT
        )
        period, box, _ = extent or (None, None, None)
        links = [
            *(self.link(relation) for relation in ("root", "parent")),
            self.link("self", _path_of(name)),
            self.link("items", f"{_path_of(name)}/items", GEOJSON),
            self.link(_QUERYABLES, f"{_path_of(name)}/queryables", SCHEMA),
        ]
        return stac_items.collection(name, self.site.config.collection(name), period, box, links)

    def queryables(self, collection: str | None = None) -> Json:
        names = [collection] if collection else list(self.collections)[:_MOST_SAMPLED]
        searches = (Search(placements=self.collections[name], sight=self.sight) for name in names)
        address = f"{self._base}/stac{_path_of(collection) if collection else ''}/queryables"
        return filters.queryables(address, summaries.sample_of_values(self.site.db, searches))

    def item(self, record: Record) -> Json:
        name = collections.of(self.site.config, record)
        address = f"{self._base}/aips/{record.urn}"
        stored = {(file.filename, file.checksum): file for file in record.files}
        stored |= {(file.label, file.checksum): file for file in record.files}
        namesakes = Counter(file.label for file in record.files)

        def href_of(own: Json) -> str | None:
            """Returns the URL of a data object, or None if it has none that a reader may see."""
            if file := stac_items.look_up(own, stored):
                which = f"?checksum={file.checksum}" * (namesakes[file.label] > 1)
                return f"{address}/files/{quote(file.label)}{which}"
            return next(readers.public_urls(own), None)

        item = stac_items.item(record, observed.period_of(record.aip), name, href_of)
        item["links"] = [
            self.link("root"),
            *(self.link(relation, _path_of(name)) for relation in ("parent", "collection")),
            self.link("self", f"{_path_of(name)}/items/{item['id']}", GEOJSON),
        ]
        page = f"{self._base}/catalogue/products/{record.urn}"
        item["links"].append({"rel": "alternate", "href": page, "type": "text/html"})
        if record.files:
            item["links"].append(
                {"rel": "enclosure", "href": f"{address}/zip", "type": "application/zip"}
            )
        return item


def _path_of(name: str) -> str:
    return f"/collections/{safe_name(name)}"
