"""`redescribe`: applies today's SIP plugins to the archived products that an operator chooses."""

import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from sqlalchemy import select

from dataprovider import clock
from dataprovider.acquisition.redescribe import Wanted
from dataprovider.acquisition.reports import listing
from dataprovider.acquisition.run import Run
from dataprovider.acquisition.states import SipState
from dataprovider.archive.catalogue.tables import aips
from dataprovider.batches import Stop
from dataprovider.commands.run import Report, run_chain
from dataprovider.commands.selection import Selection
from dataprovider.db import queries
from dataprovider.db.database import Database
from dataprovider.errors import BadInput, NotFound
from dataprovider.notices import outbox
from dataprovider.oais import urn
from dataprovider.service import activity
from dataprovider.service.driver import Driver
from dataprovider.service.site import Site


class Redescribe:
    """The redescription of a chain's products, or of those that the filters choose in any chain."""

    def __init__(
        self, site: Site, chain: str | None, names: list[str], selection: Selection
    ) -> None:
        site.require_ingest()
        self._site, config, search = site, site.config, selection.search
        self._target = " ".join(filter(None, [chain, *names, selection.text]))
        # All its versions get one session, by which they can be found and rolled back.
        self.session = f"redescribe-{clock.iso(time.time())}"
        self.chains = [config.chain_name(chain)] if chain else []
        self.wanted = Wanted(names)
        if search.has_filters or search.limit:
            own = [aips.c.owner.in_(config.names_of(chain))] if chain else []
            where = replace(search, more=own).conditions(site.db)
            owners = site.db.rows(select(aips.c.owner).where(*where).distinct())
            matched = {config.name_now(owner) for (owner,) in owners}
            if not (chains := [name for name in config.chains if name in matched]):
                raise NotFound("No AIP of a chain matches. See `dataprovider aips`.")
            self.chains, self.wanted = chains, Wanted(names, partial(_matching, site.db, where))
        elif not chain:
            raise BadInput("Name a chain, or choose products with the filters of `aips`.")
        self._require_redescribable(names)

    def _require_redescribable(self, names: list[str]) -> None:
        for chain in self.chains:
            if fault := self._site.config.chain(chain).fault:
                raise BadInput(f"{chain} cannot run. {fault}")
        for name in names:
            product = listing.find_product(self._site.db, name)
            if not product or product.chain not in self.chains:
                chains = " or ".join(self.chains)
                raise NotFound(
                    f'Chain {chains} has no product "{name}". See `dataprovider products`.'
                )
            if product.sip_state != SipState.INGESTED:
                raise BadInput(
                    f"{name} is {product.sip_state}, and only INGESTED ones are redescribed."
                )

    def of_chain(
        self, driver: Driver, chain: str, stop: Stop, on_progress: Callable[[Run], None]
    ) -> Report:
        return run_chain(
            driver,
            chain,
            stop,
            session=self.session,
            to_redescribe=self.wanted,
            on_progress=on_progress,
        )

    def end(self, reports: list[Report], actor: str, reason: str | None) -> None:
        """Records what was done, and queues one notice for all of it."""
        count = sum(report.ingested for report in reports)
        with self._site.db.write() as connection:
            act = activity.add(connection, actor, "redescribe", self._target, count, reason)
            if count:
                refused = sum(report.failed for report in reports)
                summary = act.to_json() | {"chains": self.chains, "refused": refused}
                outbox.tell_of_a_selection(connection, self._site.config, summary, None)


def _matching(db: Database, where: list[queries.Condition], sip_ids: list[str]) -> set[str]:
    """Returns the SIP ids whose versions meet the conditions."""
    numbers = {number: sip_id for sip_id in sip_ids if (number := urn.parse(sip_id))}
    own = queries.among(db.engine, aips.c.uuid, [uuid for uuid, _ in numbers])
    found = db.rows(select(aips.c.uuid, aips.c.version).where(own, queries.unindexed(*where)))
    return {numbers[uuid, version] for uuid, version in found if (uuid, version) in numbers}
