"""Runs a chain's `post_process` plugins on the products that are archived."""

import os
import time
from contextlib import nullcontext

from sqlalchemy import select

from dataprovider import batches, events
from dataprovider.acquisition.files.entry import Entry, entries
from dataprovider.acquisition.products.product import TrackedProduct, products
from dataprovider.acquisition.states import SipState
from dataprovider.acquisition.submission.backlog import Backlog, Claimed
from dataprovider.db.queries import among
from dataprovider.errors import Problem, cause
from dataprovider.formats import json
from dataprovider.oais.content import locations_of


def run_plugins(batch: Claimed, stop: batches.Stop) -> None:
    if not batch.products:
        return
    query = select(products.c.id, products.c.sip).where(products.c.claim == batch.token)
    sips = {product_id: sip for product_id, sip in batch.backlog.db.rows(query)}
    errors = {}
    for product, members in batch.products:
        stop.check()
        copied = _copied_checksums(sips.get(product.id) or b"{}")
        errors[product.name, product.request_id] = _run(batch.backlog, product, members, copied)
    every = (entry for _, members in batch.products for entry in members)
    _commit(batch, errors, [it.id for it in every if not os.path.exists(it.path)])


def _run(
    backlog: Backlog, product: TrackedProduct, members: list[Entry], copied: set[str]
) -> str | None:
    view = backlog.view_of(product, members)
    try:
        for file in view.files:
            file._is_in_archive = file.checksum in copied
            # SUCCESS may be long past. The source may be just what a damaged copy needs.
            if file._is_in_archive and file._open_archived and not product.was_just_ingested:
                with file._open_archived(file.checksum) or nullcontext() as copy:
                    file._is_in_archive = copy is not None
        for step in backlog.config.chain(product.chain).post_process:
            step(product=view)
    except (Problem, OSError) as problem:
        return f"post-processing: {cause(problem)}"
    return None


def _commit(
    batch: Claimed, errors: dict[tuple[str, str | None], str | None], gone: list[int | None]
) -> None:
    now = time.time()
    with batch.backlog.db.write() as connection:
        with products.editing(connection, products.c.claim == batch.token) as claimed:
            for product in claimed:
                product.claim = None
                key = (product.name, product.request_id)
                if key in errors and product.sip_state == SipState.INGESTED:
                    product.error, product.due = errors[key], None
                    product.record(now, product.error or "post-processed")
                if error := errors.get(key):
                    events.warning("post_process.failed", error, **product.log_fields())
        chosen = among(connection, entries.c.id, gone)
        connection.execute(entries.update().where(chosen).values(removed=True))


def _copied_checksums(sip: bytes) -> set[str]:
    """The checksums of the files that a SIP had copied. Of a reference, the archive has no copy."""
    contents = json.items(json.loads(sip), "properties", "contentInformations")
    return {
        data_object["checksum"].lower()
        for data_object in (entry["dataObject"] for entry in contents)
        if any(not location.get("storage") for location in locations_of(data_object))
    }
