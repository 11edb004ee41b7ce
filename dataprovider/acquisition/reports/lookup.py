"""Finds what an operator means by a name or a URL, and the files that a product is waiting for."""

import difflib
import os
from contextlib import suppress

from sqlmodel import col, select

from dataprovider import calls
from dataprovider.acquisition.ledger.entry import Entry, entries
from dataprovider.acquisition.products.product import TrackedProduct
from dataprovider.acquisition.reports import listing
from dataprovider.acquisition.reports.listing import Selection
from dataprovider.acquisition.states import FAILED_FILE_STATES, FileState, SipState
from dataprovider.acquisition.validation.naming import product_name
from dataprovider.config.settings import Config
from dataprovider.db import queries
from dataprovider.db.database import Database
from dataprovider.errors import BadInput, Problem
from dataprovider.formats.server_url import ServerUrl, looks_like_a_url
from dataprovider.names import composed, folded, from_text, last_part, spellings
from dataprovider.oais import urn
from dataprovider.plugins.arguments import File, Folder
from dataprovider.sources.protocols import s3_keys

_MOST_SHOWN, _MOST_LOOKED_AT = 20, 5000
_HELD_BACK = (*FAILED_FILE_STATES, FileState.IN_PROGRESS, FileState.SKIPPED, FileState.DISMISSED)


def paths_named(db: Database, config: Config, name: str) -> list[str]:
    """Returns the paths that end with this name, from the ledger or directly below a scan path."""
    if not name or os.path.isabs(name):
        return []
    found = []
    for form in spellings(name):
        ending = col(Entry.path).endswith(f"/{form}", autoescape=True)
        query = select(Entry.path).where(ending).order_by(col(Entry.id).desc()).limit(_MOST_SHOWN)
        found += [path for path in db.find(query) if path.endswith(f"/{form}")]
        roots = (root for chain in config.chains.values() for root in chain.roots)
        found += [os.path.normpath(root / form) for root in roots if os.path.lexists(root / form)]
    return list(dict.fromkeys(found))


def location_meant(db: Database, url: str) -> str:
    """Returns a URL in the form that the ledger uses.

    The operator may give it percent-encoded, as in an AIP, or as the lists of files show it. If the
    ledger has neither reading, the first is returned.
    """
    try:
        forms = [str(ServerUrl.parse(spelling)) for spelling in (url, url.replace("%", "%25"))]
    except ValueError as error:
        raise BadInput(str(error)) from None
    forms.append(from_text(forms[1]))
    # An S3 key such as `a//b` is not a valid path, so the ledger has it in a tagged form.
    if (bucket := ServerUrl.parse(url)).scheme == "s3":
        forms.append(bucket.server + s3_keys.path_of(url.strip()[len(bucket.server) + 1 :]))
    return next(
        (form for form in forms if queries.count(db, Entry, col(Entry.path) == form)), forms[0]
    )


def path_meant(db: Database, config: Config, subject: str) -> str:
    """Returns the absolute path or the URL that an operator means.

    A bare name stands for the file with that name, if there is exactly one.
    """
    if looks_like_a_url(subject):
        return location_meant(db, subject)
    named = [] if os.path.lexists(subject) else paths_named(db, config, subject)
    return named[0] if len(named) == 1 else os.path.abspath(subject)


def archived_as(db: Database, name: str) -> list[TrackedProduct]:
    """Returns the products that are archived under a URN or a provider id.

    The provider id differs from the product's name if a plugin has set it.
    """
    uuid, _ = urn.parse(name) or (urn.uuid_of(name), 0)
    return db.find(select(TrackedProduct).where(col(TrackedProduct.sip_id).contains(uuid)))


def near_matches(db: Database, name: str) -> list[str]:
    """Returns up to three known names of products or files that resemble `name`.

    It searches only the latest names, and the names that contain either half of `name`.
    """
    name, known = last_part(name)[:200], dict[str, str]()
    for column, row_id in (
        (col(TrackedProduct.name), col(TrackedProduct.id)),
        (col(Entry.path), col(Entry.id)),
    ):
        latest = select(column).order_by(row_id.desc()).limit(_MOST_LOOKED_AT)
        halves = (name[: len(name) // 2 + 1], name[len(name) // 2 :])
        for query in (
            latest,
            *(latest.where(column.icontains(half, autoescape=True)) for half in halves),
        ):
            known |= {folded(last_part(text)): last_part(text) for text in db.find(query)}
    close = difflib.get_close_matches(folded(name), known, cutoff=0.75)
    holding = [key for key in known if len(name) > 2 and folded(name) in key]
    return [known[key] for key in dict.fromkeys(close + holding)][:3]


def newer_files(db: Database, files: list[Entry]) -> list[Entry]:
    """Returns the newer entries at the paths of a product's files that have not joined it."""
    with db.read() as connection:
        at_paths = queries.among(connection, entries.c.path, {file.path for file in files})
    found = db.find(select(Entry).where(at_paths, col(Entry.state).in_(_HELD_BACK)))
    return [entry for entry in found if entry.chain == files[0].chain][:_MOST_SHOWN]


def held_back(db: Database, config: Config, product: TrackedProduct) -> list[Entry]:
    """Returns the files of a product's missing kinds that have come but were not acquired."""
    own = (
        Entry.chain == product.chain,
        col(Entry.state).in_(_HELD_BACK),
        col(Entry.kind).in_(product.missing),
    )
    latest = select(Entry).where(*own).order_by(col(Entry.id).desc()).limit(_MOST_LOOKED_AT)
    name = composed(product.name)
    return [it for it in db.find(latest) if _product_of(it, config) == name][:_MOST_SHOWN]


def waiting_for(db: Database, config: Config, chain: str, paths: list[str]) -> list[str]:
    """Returns the names of the products that cannot be complete without these failed files."""
    own = (Entry.chain == chain, col(Entry.state).in_(FAILED_FILE_STATES))
    files = db.stream(select(Entry).where(*own, queries.among(db.engine, entries.c.path, paths)))
    awaited = {(_product_of(entry, config), entry.kind) for entry in files}
    incomplete = listing.all_products(db, Selection(chain, sip_states=[SipState.NOT_SCHEDULED]))
    return [
        product.name
        for product in incomplete
        if any((composed(product.name), kind) in awaited for kind in product.missing)
    ]


def _product_of(entry: Entry, config: Config) -> str | None:
    """Returns the name of the product that a file would join, or None if that is not known.

    It asks the naming plugin. One that may crash or hang is called only in a worker process.
    """
    chain = config.chains.get(entry.chain)
    if not (chain and (kind := chain.files.get(entry.kind))):
        return None
    if (step := kind.product or chain.product) and step.is_risky and not calls.is_in_a_worker():
        return None
    file = (Folder if entry.is_folder else File)(
        entry.path, entry.root, entry.size, entry.mtime_ns, entry.ctime_ns
    )
    with suppress(Problem):
        return composed(product_name(file, kind, chain))
    return None
