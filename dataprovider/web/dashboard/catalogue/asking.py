"""Reads a search from a page's address, which holds all of it."""

import re
from dataclasses import dataclass, replace
from typing import Self

from starlette.requests import Request

from dataprovider import clock
from dataprovider.archive import collections
from dataprovider.archive.care import damage, status
from dataprovider.archive.catalogue import criteria
from dataprovider.archive.catalogue.paging import SortKey
from dataprovider.archive.catalogue.search import Among, Search
from dataprovider.archive.catalogue.tables import TIME, aips
from dataprovider.archive.catalogue.terms import Comparison
from dataprovider.errors import BadInput
from dataprovider.formats.faults import not_one_of
from dataprovider.oais import geometry
from dataprovider.oais.observed import Period
from dataprovider.service.callers import Caller
from dataprovider.service.site import Site
from dataprovider.web.access import caller_of

_OF_READERS = ("collection", "observed", "bbox", "q", "where", "tag", "all", "sort")
_OF_STAFF = (
    "chain",
    "session",
    "category",
    "after",
    "before",
    "held",
    "deleted",
    "damaged",
    "storage",
    "copies",
)
_SORTS = {"observed": TIME, "name": aips.c.provider_id, "time": aips.c.stored_at}
_LONGEST = 2000


@dataclass(frozen=True)
class Asked:
    given: dict[str, str]  # This has the filters that are not empty.

    @classmethod
    def of(cls, request: Request) -> Self:
        query = request.query_params
        keys = [*_OF_READERS, *(_OF_STAFF if caller_of(request).is_staff else ())]
        texts = {key: query.get(key, "").strip() for key in keys}
        texts["where"] = ", ".join(filter(None, map(str.strip, query.getlist("where"))))
        return cls({key: text for key, text in texts.items() if text})

    def __getitem__(self, key: str) -> str:
        return self.given.get(key, "")

    @property
    def box(self) -> geometry.Box | None:
        return criteria.parse_box_of_a_map(self["bbox"]) if self["bbox"] else None

    @property
    def period(self) -> Period | None:
        if not (text := self["observed"]):
            return None
        start, end = criteria.parse_observed(text)
        # The list shows times to the minute, and one that is copied from it must find its product.
        is_a_minute = start == end and re.fullmatch(r"[\d-]+[T ]\d\d:\d\dZ?", text)
        return start, end + 59.999 * bool(is_a_minute)

    @property
    def order(self) -> list[SortKey]:
        key = (sort := self["sort"] or "-observed").removeprefix("-")
        if key not in _SORTS:
            raise BadInput(not_one_of(key, _SORTS, "something to sort by"))
        return [SortKey(_SORTS[key], sort.startswith("-"))]

    def search(self, site: Site, caller: Caller) -> Search:
        """Returns the search, within what the caller may see. Raises BadInput."""
        from dataprovider.oais import footprints

        site.require_ingest()
        for key, text in self.given.items():
            if len(text) > _LONGEST or "\0" in text:
                raise BadInput(f"{key} must be text of at most {_LONGEST:,} characters.")
        search = Search(
            all_versions=bool(self["all"] or self["held"] or self["deleted"]),
            placements=_placements(site, caller, self["collection"]),
            tags=[self["tag"]] if self["tag"] else [],
            shape=footprints.of_box(*box) if (box := self.box) else None,
            observed=self.period,
            comparisons=Comparison.parse_several(self["where"]),
            name=self["q"],
            sight=caller.sight(site),
        )
        return self._with_the_staffs_filters(site, search) if caller.is_staff else search

    def _with_the_staffs_filters(self, site: Site, search: Search) -> Search:
        config, storage = site.config, self["storage"]
        try:
            after, before = (
                clock.parse_date(self[key], config.timezone) if self[key] else None
                for key in ("after", "before")
            )
        except ValueError as error:
            raise BadInput(str(error)) from None
        is_lacking = bool(storage) and self["copies"] == "lacking"
        more = [status.has_no_copy_in(storage)] * is_lacking
        return replace(
            search,
            owners=config.names_of(self["chain"]) if self["chain"] else (),
            session=self["session"] or None,
            categories=[self["category"]] if self["category"] else [],
            after=after,
            before=before,
            is_held=bool(self["held"]),
            among=Among.KEPT if self["deleted"] else Among.LIVE,
            holding=status.held_in(config, storage, self["copies"])
            if storage and not is_lacking
            else (),
            more=more + [damage.IS_LISTED] * bool(self["damaged"]),
        )


def _placements(site: Site, caller: Caller, name: str) -> list[str] | None:
    if not name:
        return None
    every = collections.placements(site.db, site.config)
    known = {own: keys for own, keys in every.items() if caller.may_open(site.config, own)}
    if (name_now := site.config.collection_now(name)) not in known:
        raise BadInput(not_one_of(name, known, "a collection"))
    return known[name_now]
