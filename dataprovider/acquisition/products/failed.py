"""Lists a chain's failed products and files, and finds the ones that share a cause."""

from collections.abc import Iterator

from sqlalchemy import select

from dataprovider.acquisition.causes import Failure, key_of
from dataprovider.acquisition.ledger.entry import entries
from dataprovider.acquisition.products.product import products
from dataprovider.acquisition.states import FAILED_FILE_STATES
from dataprovider.db import queries
from dataprovider.db.database import Database


def of_products(db: Database, chain: str, *where: queries.Condition) -> Iterator[Failure]:
    query = select(*products.c["id", "name", "sip_state", "error"])
    failed = query.where(products.c.chain == chain, products.c.error.is_not(None), *where)
    for page in queries.pages(db, failed, products.c.id):
        yield from (Failure(*row[1:]) for row in page)


def of_files(db: Database, chain: str, *where: queries.Condition) -> Iterator[Failure]:
    query = select(*entries.c["id", "path", "state", "error"])
    query = query.where(entries.c.chain == chain, *where)
    for state in FAILED_FILE_STATES:
        for page in queries.pages(db, query.where(entries.c.state == state), entries.c.id):
            yield from (Failure(*row[1:]) for row in page)


def of_both(db: Database, chain: str, session: str | None, cause: str | None) -> Iterator[Failure]:
    """Yields the failed products and then the failed files, of a session or a cause if given."""
    for table, failures in ((products, of_products), (entries, of_files)):
        for failure in failures(db, chain, *([table.c.session == session] if session else [])):
            if not cause or key_of(failure.reason, failure.subject) == cause:
                yield failure


def with_cause(db: Database, chain: str, key: str) -> tuple[list[str], list[str]]:
    """Returns the names of the products, and the paths of the files, whose cause has this key."""
    names, paths = (
        [failure.subject for failure in found if key_of(failure.reason, failure.subject) == key]
        for found in (of_products(db, chain), of_files(db, chain))
    )
    return names, paths
