"""What falls due after assembly and ingestion: post-processing, and flagging the overdue."""

import os
import time
from collections import defaultdict
from contextlib import nullcontext

from sqlalchemy import select

from dataprovider import batches, events
from dataprovider.acquisition import queue
from dataprovider.acquisition.records import PRODUCTS, Entry, Product
from dataprovider.acquisition.states import SipState
from dataprovider.acquisition.tables import files, products
from dataprovider.config.site import Config
from dataprovider.db.database import Database
from dataprovider.db.rows import among
from dataprovider.errors import Problem, cause
from dataprovider.formats import json
from dataprovider.oais.content import locations_of


class PostProcessor:
    def __init__(self, db: Database, config: Config, views: queue.Views) -> None:
        self._db, self._config, self._views = db, config, views
        self._paces: dict[str, batches.Pace] = defaultdict(batches.Pace)

    def process_next(self, name: str, stop: batches.Stop) -> int:
        """Post-processes one batch of a chain's products. Returns its size."""
        pace = self._paces[name]
        with queue.claim(self._db, name, SipState.INGESTED, pace.size) as (token, claimed):
            if not claimed:
                return 0
            query = select(products.c.id, products.c.sip).where(products.c.claim == token)
            sips = {product_id: sip for product_id, sip in self._db.rows(query)}
            errors = {}
            with pace.timing(len(claimed)):
                for product, members in claimed:
                    stop.check()
                    copied = _copied_checksums(sips.get(product.id) or b"{}")
                    errors[product.name, product.request_id] = self._run(product, members, copied)
            entries = (entry for _, members in claimed for entry in members)
            self._commit(token, errors, [it.id for it in entries if not os.path.exists(it.path)])
        return len(claimed)

    def _run(self, product: Product, members: list[Entry], copied: set[str]) -> str | None:
        view = self._views.of(product, members)
        try:
            for file in view.files:
                file._is_in_archive = file.checksum in copied
                # SUCCESS may be long past. The source may be just what a damaged copy needs.
                if file._is_in_archive and file._open_archived and not product.was_just_ingested:
                    with file._open_archived(file.checksum) or nullcontext() as copy:
                        file._is_in_archive = copy is not None
            for step in self._config.chain(product.chain).post_process:
                step(product=view)
        except (Problem, OSError) as problem:
            return f"post-processing: {cause(problem)}"
        return None

    def _commit(
        self, token: str, errors: dict[tuple[str, str | None], str | None], gone: list[int | None]
    ) -> None:
        now = time.time()
        with self._db.write() as connection:
            with PRODUCTS.editing(connection, products.c.claim == token) as claimed:
                for product in claimed:
                    product.claim = None
                    key = (product.name, product.request_id)
                    if key in errors and product.sip_state == SipState.INGESTED:
                        product.error, product.due = errors[key], None
                        product.record(now, product.error or "post-processed")
                    if error := errors.get(key):
                        events.warning("post_process.failed", error, **product.log_fields())
            chosen = among(connection, files.c.id, gone)
            connection.execute(files.update().where(chosen).values(removed=True))


def _copied_checksums(sip: bytes) -> set[str]:
    """The checksums of the files that a SIP had copied. Of a reference, the archive has no copy."""
    entries = json.items(json.loads(sip), "properties", "contentInformations")
    return {
        data_object["checksum"].lower()
        for data_object in (entry["dataObject"] for entry in entries)
        if any(not location.get("storage") for location in locations_of(data_object))
    }


def flag_overdue(db: Database, chain: str) -> int:
    now = time.time()
    waiting = (products.c.chain == chain, products.c.sip_state == SipState.NOT_SCHEDULED)
    batch = select(products.c.id).where(*waiting, products.c.due <= now).limit(batches.MOST_ITEMS)
    with db.write() as connection:
        chosen = among(connection, products.c.id, connection.scalars(batch).all())
        with PRODUCTS.editing(connection, chosen) as found:
            for product in found:
                if product.is_overdue(now) and product.due is not None:
                    note = f"overdue: still missing {', '.join((product.missing or '').split())}"
                    product.due = None
                    product.record(now, note)
                    events.warning("product.overdue", note, **product.log_fields())
    return len(found)
