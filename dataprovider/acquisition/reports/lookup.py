"""Finds what an operator means by a bare name, and the files that a product is waiting on."""

import difflib
import os
from contextlib import suppress

from sqlmodel import col, select

from dataprovider import calls
from dataprovider.acquisition.ledger.entry import Entry, entries
from dataprovider.acquisition.products.product import TrackedProduct
from dataprovider.acquisition.states import FAILED_FILE_STATES, FileState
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
    """Those that end so: in the ledger, or at the top of a scan path."""
    found = []
    for form in spellings(name) if name and not os.path.isabs(name) else ():
        ending = col(Entry.path).endswith(f"/{form}", autoescape=True)
        query = select(Entry.path).where(ending).order_by(col(Entry.id).desc()).limit(_MOST_SHOWN)
        found += [it for it in db.find(query) if it.endswith(f"/{form}")]
        roots = (root for chain in config.chains.values() for root in chain.roots)
        found += [os.path.normpath(root / form) for root in roots if os.path.lexists(root / form)]
    return list(dict.fromkeys(found))


def location_meant(db: Database, url: str) -> str:
    """It may be percent-encoded, as in an AIP, or as it is listed."""
    try:
        forms = [str(ServerUrl.parse(it)) for it in (url, url.replace("%", "%25"))]
    except ValueError as error:
        raise BadInput(str(error)) from None
    forms.append(from_text(forms[1]))
    if (bucket := ServerUrl.parse(url)).scheme == "s3":  # A key such as `a//b` has a tagged path.
        forms.append(bucket.server + s3_keys.path_of(url.strip()[len(bucket.server) + 1 :]))
    return next((it for it in forms if queries.count(db, Entry, col(Entry.path) == it)), forms[0])


def path_meant(db: Database, config: Config, subject: str) -> str:
    """A bare name stands for the one file that has it."""
    if looks_like_a_url(subject):
        return location_meant(db, subject)
    named = [] if os.path.lexists(subject) else paths_named(db, config, subject)
    return named[0] if len(named) == 1 else os.path.abspath(subject)


def archived_as(db: Database, name: str) -> list[TrackedProduct]:
    """By a URN, or by a provider id that a plugin has set."""
    uuid, _ = urn.parse(name) or (urn.uuid_of(name), 0)
    return db.find(select(TrackedProduct).where(col(TrackedProduct.sip_id).contains(uuid)))


def near_matches(db: Database, name: str) -> list[str]:
    """Among the latest names, and those that start or end alike."""
    name, known = last_part(name)[:200], dict[str, str]()
    for column, row_id in (
        (col(TrackedProduct.name), col(TrackedProduct.id)),
        (col(Entry.path), col(Entry.id)),
    ):
        latest = select(column).order_by(row_id.desc()).limit(_MOST_LOOKED_AT)
        halves = (name[: len(name) // 2 + 1], name[len(name) // 2 :])
        for query in (
            latest,
            *(latest.where(column.icontains(it, autoescape=True)) for it in halves),
        ):
            known |= {folded(last_part(it)): last_part(it) for it in db.find(query)}
    close = difflib.get_close_matches(folded(name), known, cutoff=0.75)
    holding = [it for it in known if len(name) > 2 and folded(name) in it]
    return [known[it] for it in dict.fromkeys(close + holding)][:3]


def newer_files(db: Database, files: list[Entry]) -> list[Entry]:
    """Those that have come to the same paths, and are not in the product."""
    with db.read() as connection:
        at_paths = queries.among(connection, entries.c.path, {it.path for it in files})
    found = db.find(select(Entry).where(at_paths, col(Entry.state).in_(_HELD_BACK)))
    return [it for it in found if it.chain == files[0].chain][:_MOST_SHOWN]


def held_back(db: Database, config: Config, product: TrackedProduct) -> list[Entry]:
    """Files of its missing kinds that have come, and that would be named for it."""
    chain = config.chains.get(product.chain)
    own = (
        Entry.chain == product.chain,
        col(Entry.state).in_(_HELD_BACK),
        col(Entry.kind).in_(product.missing),
    )
    found = []
    for entry in db.find(
        select(Entry).where(*own).order_by(col(Entry.id).desc()).limit(_MOST_LOOKED_AT)
    ):
        if not (chain and (kind := chain.files.get(entry.kind))):
            continue
        if (step := kind.product or chain.product) and step.is_risky and not calls.is_in_a_worker():
            continue
        file = (Folder if entry.is_folder else File)(
            entry.path, entry.root, entry.size, entry.mtime_ns, entry.ctime_ns
        )
        with suppress(Problem):
            if composed(product_name(file, kind, chain)) == composed(product.name):
                found.append(entry)
    return found[:_MOST_SHOWN]
