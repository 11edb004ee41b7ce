"""Builds the documents of the STAC API, with links to the address that the client uses.

Each chain is a STAC collection, and the latest version of each product is an item.
"""

from collections import Counter, defaultdict
from collections.abc import Collection
from functools import cached_property, partial
from urllib.parse import quote

from fastapi import Request

from dataprovider.archive.catalogue import paging
from dataprovider.archive.export import stac_items
from dataprovider.archive.export.safe_names import safe_name
from dataprovider.archive.record import Record
from dataprovider.errors import NotFound
from dataprovider.formats.json import Json
from dataprovider.oais import observed
from dataprovider.service.site import Site
from dataprovider.web import counting, readers

GEOJSON, OPENAPI = "application/geo+json", "application/vnd.oai.openapi+json;version=3.1"
_OF_STAC = "core collections item-search item-search#sort ogcapi-features ogcapi-features#sort"
CLASSES = [
    *(f"https://api.stacspec.org/v1.0.0/{it}" for it in _OF_STAC.split()),
    *(f"http://www.opengis.net/spec/ogcapi-features-1/1.0/conf/{it}" for it in ("core", "geojson")),
]


class Documents:
    def __init__(self, site: Site, request: Request) -> None:
        self.site, self._base = site, readers.address_of(request, site.config)

    def link(self, relation: str, path: str = "", kind: str = "application/json") -> Json:
        return {"rel": relation, "href": f"{self._base}/stac{path}", "type": kind}

    @cached_property
    def owners(self) -> dict[str, list[str]]:
        """Maps each chain to the session owners in the catalogue that stand for it.

        A renamed chain may have several. An owner that is not a chain gets an entry, and so a
        collection, of its own.
        """
        found: dict[str, list[str]] = defaultdict(
            list, {chain: [] for chain in self.site.config.chains}
        )
        for owner in paging.owners(self.site.db):
            found[self.site.config.name_now(owner)].append(owner)
        return found

    def chains_of(self, collection_ids: Collection[str]) -> list[str]:
        """Returns the chains with these collection ids. An id from a former name works too."""
        names_of = self.site.config.names_of
        return [
            chain
            for chain in self.owners
            if any(safe_name(name) in collection_ids for name in names_of(chain))
        ]

    def chain_of(self, collection_id: str) -> str:
        for chain in self.chains_of([collection_id]):
            return chain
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
            *(self.link("child", _path_of(chain)) | {"title": chain} for chain in self.owners),
        ]
        return stac_items.catalogue(self.site.config.tenant) | {
            "conformsTo": CLASSES,
            "links": links,
        }

    def collection(self, chain: str) -> Json:
        count = partial(paging.extent, self.site.db, self.owners[chain])
        extent = counting.recent(self.site, ("extent", chain), count, counting.PATIENT)
        period, box = extent or (None, None)
        links = [
            *(self.link(relation) for relation in ("root", "parent")),
            self.link("self", _path_of(chain)),
            self.link("items", f"{_path_of(chain)}/items", GEOJSON),
        ]
        return stac_items.collection(chain, period, box) | {"links": links}

    def item(self, record: Record) -> Json:
        chain = self.site.config.name_now(record.metadata["sessionOwner"])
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

        item = stac_items.item(record, observed.period_of(record.aip), chain, href_of)
        item["links"] = [
            self.link("root"),
            *(self.link(relation, _path_of(chain)) for relation in ("parent", "collection")),
            self.link("self", f"{_path_of(chain)}/items/{item['id']}", GEOJSON),
        ]
        if record.files:
            item["links"].append(
                {"rel": "enclosure", "href": f"{address}/zip", "type": "application/zip"}
            )
        return item


def _path_of(chain: str) -> str:
    return f"/collections/{safe_name(chain)}"
