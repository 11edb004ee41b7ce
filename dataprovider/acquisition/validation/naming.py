"""Gives each file the name of the product that it belongs to. A file that gets a name is VALID."""

from sqlalchemy import select

from dataprovider.acquisition.context import ChainContext
from dataprovider.acquisition.ledger.candidate import Candidate, undecided
from dataprovider.acquisition.ledger.entry import Entry
from dataprovider.acquisition.products.product import products
from dataprovider.acquisition.states import FileState
from dataprovider.config.chain import Chain, FileKind
from dataprovider.db import queries
from dataprovider.errors import Problem
from dataprovider.names import LONGEST_ID, as_text, composed, spellings
from dataprovider.plugins.arguments import File


def name_products(batch: list[Candidate], context: ChainContext) -> None:
    chain = context.chain
    for candidate in undecided(batch):
        entry = candidate.entry
        kind = chain.files[entry.kind]
        try:
            entry.product = product_name(candidate.local, kind, chain)
            entry.data_type = kind.type
            candidate.conclude(FileState.VALID)
        except Problem as failure:
            candidate.fail(failure)
    if with_accents := [
        candidate.entry for candidate in batch if not (candidate.entry.product or "").isascii()
    ]:
        _keep_known_spellings(with_accents, context)


def _keep_known_spellings(named: list[Entry], context: ChainContext) -> None:
    """Chooses one Unicode form for each product name that is not plain ASCII.

    An existing product keeps the form that it has. A new product gets the composed form (NFC).
    """
    with context.db.read() as connection:
        wanted = {form for entry in named for form in spellings(entry.product or "")}
        query = select(products.c.name).where(queries.among(connection, products.c.name, wanted))
        known = set(connection.scalars(query))
    for entry in named:
        name = entry.product or ""
        entry.product = next((form for form in spellings(name) if form in known), composed(name))


def product_name(file: File, kind: FileKind, chain: Chain) -> str:
    """Returns the name from the `product` plugin, or else the file's path below the scan path.

    Raises Problem if the plugin fails, or if the name is blank or too long.
    """
    step = kind.product or chain.product
    name = step(file=file) if step else file.relative_path
    if step and not isinstance(name, str):
        raise step.failure(f"it returned {name!r:.50}, not a product name")
    if not name.strip():
        raise Problem("its product name is blank")
    if len((name := as_text(name)).encode()) > LONGEST_ID:
        raise Problem(f"its product name is longer than {LONGEST_ID} bytes")
    return str(name)
