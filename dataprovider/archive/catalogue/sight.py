"""Says which versions a caller may see, as conditions on the catalogue's rows.

A version is *released* at its own release date. If it has none, it is released when its
collection's embargo has passed since the end of its observation, or else since it was stored.
"""

import time
from collections import defaultdict
from dataclasses import dataclass

from sqlalchemy import FromClause, and_, false, func, or_, select

from dataprovider.archive.catalogue.index import moment_of_release
from dataprovider.archive.catalogue.tables import Standing, Version, aips
from dataprovider.archive.record import Deletion
from dataprovider.db.queries import Condition

Embargoes = tuple[tuple[str, float], ...]  # Each pair is a placement and its embargo, in seconds.


@dataclass(frozen=True)
class Sight:
    """What someone who may not see everything may see."""

    whole: tuple[str, ...]  # All the versions with these placements are seen, released or not.
    once_released: Embargoes

    @property
    def placements(self) -> list[str]:
        return [*self.whole, *(placement for placement, _ in self.once_released)]

    def of_the_latest(self) -> Condition:
        """Returns the condition that a row is seen, given that it is a product's latest version."""
        return self._of(aips.table)

    def of_any_version(self) -> Condition:
        """Returns the condition that a row is seen. An older one is hidden with its product."""
        latest = aips.table.alias()
        product_is_seen = select(latest.c.id).where(
            latest.c.uuid == aips.c.uuid, latest.c.standing == Standing.LATEST, self._of(latest)
        )
        is_latest = aips.c.standing == Standing.LATEST
        return and_(self._of(aips.table), or_(is_latest, product_is_seen.exists()))

    def saw(self, row: Version, deletion: Deletion) -> bool:
        """Tells whether a version is known to have been seen when it was deleted."""
        if row.placement in self.whole:
            return True
        if (embargo := dict(self.once_released).get(row.placement or "")) is None:
            return False
        if deletion.release_date is not None:
            return (moment_of_release(deletion.release_date) or 0) <= deletion.deleted_at
        # After a rebuild, the row of a deleted version no longer has its time of observation.
        end = row.observed_to or (row.stored_at if row.ip_type else None)
        return not embargo or (end is not None and end + embargo <= deletion.deleted_at)

    def _of(self, table: FromClause) -> Condition:
        is_seen_whole = [table.c.placement.in_(self.whole)] if self.whole else []
        return or_(*is_seen_whole, is_released(self.once_released, table))


def is_released(embargoes: Embargoes, table: FromClause = aips.table) -> Condition:
    """Returns the condition that a row has one of these placements, and is released by now."""
    now, row, by_embargo = time.time(), table.c, defaultdict(list)
    for placement, embargo in embargoes:
        by_embargo[embargo].append(placement)
    found = []
    for embargo, placements in by_embargo.items():
        # With no embargo, even a forecast is released at once, although its time is yet to come.
        by_default = func.coalesce(row.observed_to, row.stored_at) + embargo if embargo else 0
        released_at = func.coalesce(row.released_at, by_default)
        found.append(and_(row.placement.in_(placements), released_at <= now))
    return or_(false(), *found)
