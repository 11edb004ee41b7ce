"""Builds the documents of the STAC API, with links to the address that the client uses.

The latest version of each product is an item of its collection.
"""

from collections import Counter
from collections.abc import Collection
from functools import cached_property, partial
from urllib.parse import quote

from fastapi import Request

from dataprovider.archive import collections
from dataprovider.archive.catalogue import paging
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

GEOJSON, OPENAPI = "application/geo+json", "application/vnd.oai.openapi+json;version=3.1"
_OF_STAC = "core collections item-search item-search#sort ogcapi-features ogcapi-features#sort"
CLASSES = [
    *(f"https://api.stacspec.org/v1.0.0/{it}" for it in _OF_STAC.split()),
    *(f"http://www.opengis.net/spec/ogcapi-features-1/1.0/conf/{it}" for it in ("core", "geojson")),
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
        config = self.site.config
        in_use = collections.in_use(self.site.db, config).items()
        return {name: keys for name, keys in in_use if self.caller.may_open(config, name)}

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
        seen = Search(placements=self.collections[name], sight=self.sight)
        count = partial(paging.extent, self.site.db, seen)
        extent = counting.recent(self.site, ("extent", name, self.sight), count, counting.PATIENT)
        period, box = extent or (None, None)
        links = [
            *(self.link(relation) for relation in ("root", "parent")),
            self.link("self", _path_of(name)),
            self.link("items", f"{_path_of(name)}/items", GEOJSON),
        ]
        return stac_items.collection(name, self.site.config.collection(name), period, box, links)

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
        if record.files:
            item["links"].append(
                {"rel": "enclosure", "href": f"{address}/zip", "type": "application/zip"}
            )
        return item


def _path_of(name: str) -> str:
    return f"/collections/{safe_name(name)}"
