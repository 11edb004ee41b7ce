"""`dismiss`: ends failures that will never be fixed, in acquisition and at the ingest alike."""

from dataprovider.acquisition import dismiss as acquisition
from dataprovider.acquisition.dismiss import Dismissed, as_reason
from dataprovider.acquisition.products import failed
from dataprovider.acquisition.reports import lookup
from dataprovider.ingest import retries
from dataprovider.service.site import Site


def by_name(site: Site, subjects: list[str], reason: str) -> list[Dismissed]:
    """Dismisses products or files, each named as an operator would type it."""
    paths = {subject: lookup.path_meant(site.db, site.config, subject) for subject in subjects}
    return _with_their_requests(site, acquisition.dismiss(site.db, paths, as_reason(reason)))


def one_product(site: Site, chain: str, name: str, reason: str) -> list[Dismissed]:
    done = acquisition.dismiss_chosen(site.db, chain, [name], [], as_reason(reason))
    return _with_their_requests(site, done)


def by_cause(site: Site, chain: str, cause: str, reason: str) -> list[Dismissed]:
    """Dismisses every product and file of the chain that has failed with this cause."""
    names, paths = failed.with_cause(site.db, chain, cause)
    done = acquisition.dismiss_chosen(site.db, chain, names, paths, as_reason(reason))
    return _with_their_requests(site, done)


def _with_their_requests(site: Site, done: list[Dismissed]) -> list[Dismissed]:
    """Keeps the ingest from retrying the requests of dismissed products."""
    retries.give_up(site.db, [item.request_id for item in done if item.request_id])
    return done
