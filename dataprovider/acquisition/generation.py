"""Generates and submits the SIPs of SCHEDULED products."""

import time
from collections import defaultdict

from dataprovider import batches
from dataprovider.acquisition import queue, sips
from dataprovider.acquisition.records import PRODUCTS
from dataprovider.acquisition.states import SipState
from dataprovider.acquisition.tables import products
from dataprovider.config.site import Config
from dataprovider.db.database import Database
from dataprovider.errors import Problem

Results = dict[tuple[str, str], bytes | Problem]  # by the name and the contents of a product


class Generator:
    def __init__(self, db: Database, config: Config, views: queue.Views) -> None:
        self._db, self._config, self._views = db, config, views
        self._paces: dict[str, batches.Pace] = defaultdict(batches.Pace)

    def generate_next(self, name: str, stop: batches.Stop) -> int:
        """Submits one batch of a chain's products. Returns its size."""
        chain, pace = self._config.chain(name), self._paces[name]
        with queue.claim(self._db, name, SipState.SCHEDULED, pace.size) as (token, claimed):
            results: Results = {}
            with pace.timing(len(claimed)):
                for product, members in claimed:
                    stop.check()
                    sip = sips.sip_of(
                        product.name, members, chain, self._views.of(product, members)
                    )
                    results[product.name, product.contents] = sip
            if claimed:
                self._commit(name, token, results)
        return len(claimed)

    def _commit(self, name: str, token: str, results: Results) -> None:
        requests = sips.Requests(self._config, name, time.time())
        with self._db.write() as connection:
            with PRODUCTS.editing(connection, products.c.claim == token) as claimed:
                for product in claimed:
                    product.claim = None
                    # Unless it has changed, or its chain was stopped, in the meantime.
                    result = results.get((product.name, product.contents))
                    if result and product.sip_state == SipState.SCHEDULED:
                        requests.add(product, result)
            requests.send(connection)
