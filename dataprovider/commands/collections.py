"""`collections`: lists the collections, with their settings and what they hold."""

from collections.abc import Iterator

from dataprovider import clock
from dataprovider.archive import collections
from dataprovider.formats.json import Json
from dataprovider.service.site import Site


def listed(site: Site) -> Iterator[Json]:
    site.require_ingest()
    config = site.config
    for name, placements in collections.in_use(site.db, config).items():
        settings = config.collection(name)
        yield {
            "name": name,
            "title": settings.title or name,
            "description": settings.description,
            "licence": settings.licence,
            "keywords": settings.keywords,
            "access": settings.access,
            "embargo": clock.duration_text(settings.embargo) if settings.embargo else None,
            "chains": [chain for chain in config.chains if config.collection_fed_by(chain) == name],
            "retention": str(settings.retention) if settings.retention else None,
            **collections.totals(site.db, placements),
        }
