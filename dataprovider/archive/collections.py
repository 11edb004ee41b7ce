"""Works out which collection each version is in, and which chain it belongs to.

A record has a `Placement`, and chains.yaml says what that means today. So giving a chain another
`collection`, or another name, moves its versions without any change to the storages.
"""

import time
from collections import defaultdict
from collections.abc import Collection, Iterable

from sqlalchemy import func, select

from dataprovider.archive.catalogue import catalogue
from dataprovider.archive.catalogue.catalogue import IS_LIVE
from dataprovider.archive.catalogue.sight import Embargoes, Sight, is_released
from dataprovider.archive.catalogue.tables import NEVER, Standing, Version, aips, damages, holdings
from dataprovider.archive.record import Placement, Record
from dataprovider.config.settings import Config
from dataprovider.db import queries
from dataprovider.db.database import Database
from dataprovider.errors import NotFound
from dataprovider.formats.faults import not_one_of
from dataprovider.formats.json import Json
from dataprovider.names import path_of
from dataprovider.oais.acquired import AcquiredProduct

_KEYS = queries.Distinct(aips.c.placement, aips.c.placement.is_not(None))


def chain_of(config: Config, record: Record) -> str:
    """Returns the present name of the chain that made a version, or else its session owner."""
    if not config.was_split(record.owner):
        return config.name_now(record.owner)
    product = AcquiredProduct.in_metadata(record.metadata)
    sources = [(file.path, file.files is not None) for file in product.files] if product else []
    copied = [(path_of(file.source) or "", False) for file in record.files]
    return config.heir_for(record.owner, sources or copied)


def placement_of(config: Config, record: Record) -> Placement:
    """Returns a version's placement. If its chain has been split, that names the heir."""
    placement = record.placement
    if placement.chain == record.owner and config.was_split(record.owner):
        return placement._replace(chain=chain_of(config, record))
    return placement


def name_for(config: Config, placement: Placement) -> str:
    """Returns the name of the collection that a placement stands for."""
    of_its_chain = placement.chain and config.collection_fed_by(placement.chain)
    return of_its_chain or config.collection_now(placement.collection)


def of(config: Config, record: Record) -> str:
    return name_for(config, placement_of(config, record))


def for_a_new_version(config: Config, record: Record, previous: Record | None) -> Placement | None:
    """Returns the placement for a new record, or None if its session owner's name says it all.

    A chain puts its products in its collection, except those that `edit` has moved. A client's
    version of a product, such as a correction, stays where the product is.
    """
    inherited = placement_of(config, previous) if previous else None
    chain = chain_of(config, record)
    if inherited and not (inherited.chain and chain in config.chains):
        placement = inherited
    else:
        placement = Placement(chain, config.collection_fed_by(chain) or chain)
    return None if placement == (record.owner, record.owner) else placement


def placements(db: Database, config: Config) -> dict[str, list[str]]:
    """Returns the keys of the placements in the catalogue, by collection.

    The collections that chains.yaml names come first, and may have none.
    """
    found = defaultdict[str, list[str]](list, {name: [] for name in config.collection_names})
    with db.read() as connection:
        for key in _KEYS.values(connection):
            found[name_for(config, Placement.from_key(key))].append(key)
    return dict(found)


def placements_named(db: Database, config: Config, names: Iterable[str]) -> list[str]:
    """Returns the keys of the placements in these collections. Raises NotFound for a wrong name."""
    known, keys = placements(db, config), []
    for name in map(config.collection_now, names):
        if name not in known:
            raise NotFound(not_one_of(name, known, "a collection"))
        keys += known[name]
    return keys


def in_use(db: Database, config: Config) -> dict[str, list[str]]:
    """Returns `placements`, without the collections that have lost all their versions."""

    def has_versions(keys: list[str]) -> bool:
        live = aips.c.standing.in_([Standing.LATEST, Standing.OLDER])
        return bool(db.scalar(select(aips.c.id).where(aips.c.placement.in_(keys), live).limit(1)))

    return {
        name: keys
        for name, keys in placements(db, config).items()
        if name in config.collection_names or has_versions(keys)
    }


def sight(db: Database, config: Config, names: Collection[str]) -> Sight:
    """Returns the sight of someone who may see these collections, and what is public."""
    own, known = set(map(config.collection_now, names)), placements(db, config)
    whole = tuple(key for name, keys in known.items() if name in own for key in keys)
    public = {name: known[name] for name in config.public_collections if name not in own}
    return Sight(whole, _embargoes(config, public))


def _embargoes(config: Config, collections: dict[str, list[str]]) -> Embargoes:
    return tuple(
        (key, config.collection(name).embargo) for name, keys in collections.items() for key in keys
    )


def is_under_embargo(db: Database, config: Config) -> queries.Condition:
    """Returns the condition that a version is not released yet, whatever its collection."""
    return ~is_released(_embargoes(config, placements(db, config)))


def has_later_release_dates(db: Database) -> bool:
    """Tells whether any live version has a release date of its own that is yet to come."""
    later = select(aips.c.id).where(aips.c.released_at > time.time(), queries.unindexed(IS_LIVE))
    return db.scalar(later.limit(1)) is not None


def with_unreadable_dates(db: Database) -> Json:
    """Counts the live versions whose release date cannot be read, and names the first few."""
    where = aips.c.released_at == NEVER, queries.unindexed(IS_LIVE)
    first = select(aips.c.provider_id, aips.c.version).where(*where).limit(5)
    examples = [f"{name} V{version}" for name, version in db.rows(first)]
    count = queries.count(db, Version, *where) if examples else 0
    more = f" and {count - len(examples):,} more" if count > len(examples) else ""
    warning = (
        f"Hidden from the public, as the release date cannot be read: {', '.join(examples)}{more}. "
        "`aips --embargoed` lists them, and `edit --release-date` mends that."
    )
    return {"count": count, "warning": warning if count else None}


def totals(db: Database, keys: Collection[str]) -> Json:
    """Counts the products, live versions and bytes of a collection. It reads all their rows."""
    figures = {
        "products": func.count().filter(aips.c.standing == Standing.LATEST),
        "versions": func.count(),
        "bytes": func.coalesce(func.sum(aips.c.size), 0),
        "held": func.count(aips.c.held_since),
    }
    (found,) = db.rows(select(*figures.values()).where(aips.c.placement.in_(keys), IS_LIVE))
    return dict(zip(figures, map(int, found), strict=True))


def share_out(db: Database, config: Config, split_chain: str) -> None:
    """Gives the versions of a split chain to its heirs. Those that no heir matches stay.

    Only the catalogue changes, so `rebuild` must call this too.
    """
    query = select(aips.c.id, aips.c.uuid).where(aips.c.owner == split_chain)
    for page in queries.pages(db, query, aips.c.id):
        with db.write("ingest") as connection:
            for uuids in catalogue.in_batches(connection, {uuid for _, uuid in page}):
                rows = list(catalogue.rows_of(connection, uuids).values())
                heirs = {
                    row.uuid: chain_of(config, record)
                    for row in rows
                    if row.owner == split_chain and (record := catalogue.record_in(row))
                }
                ids = defaultdict(list)
                for row in rows:
                    heir = heirs.get(row.uuid, split_chain)
                    if row.owner == split_chain:
                        row.owner = heir
                        ids[heir].append(row.id)
                    if (placement := Placement.from_key(row.placement or "")).chain == split_chain:
                        row.placement = placement._replace(chain=heir).key
                aips.save(connection, rows, "owner", "placement")
                for heir, own in ids.items():
                    for table in (holdings, damages):
                        chosen = queries.among(connection, table.c.aip, own)
                        connection.execute(table.update().where(chosen).values(owner=heir))
