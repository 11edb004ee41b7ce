"""`redescribe`: today's SIP plugins, on the products that are archived already."""

import time
from collections.abc import Iterator

from dataprovider import batches
from dataprovider.acquisition import control
from dataprovider.acquisition.context import Site
from dataprovider.acquisition.products import assembly, lifecycle
from dataprovider.acquisition.products.membership import in_order
from dataprovider.acquisition.products.product import WithFiles, products
from dataprovider.acquisition.run import Run
from dataprovider.acquisition.states import FileState, SipState
from dataprovider.acquisition.submission import drafts, sending
from dataprovider.acquisition.submission.drafts import Draft
from dataprovider.bus import mailbox
from dataprovider.content.checksums import fingerprint
from dataprovider.db import queries

_MOST_AT_ONCE = 200


def redescribe(run: Run, only: list[str]) -> None:
    """One that was cut short goes on after the last product up to which all was well."""
    recipe = fingerprint(repr((run.config.reading.text, run.config.reading.plugin_files)))
    was_for, _, reached = (control.states(run.db)[run.name].redescribing or "").partition(" ")
    after = int(reached) if was_for == recipe and not only else 0
    for batch in _archived(run.site, run.name, only, after):
        made = drafts.of(run.site, run.name, batch, True, run.stop)
        run.tally.seen += len(batch)
        _send(run, batch, made)
        if not (only or run.tally.failed):
            with run.changing_state() as state:
                state.redescribing = f"{recipe} {batch[-1][0].id}"
        run.after_batch()
    if not only:
        with run.changing_state() as state:
            state.redescribing = None


def preview(site: Site, chain: str, only: list[str], stop: batches.Stop) -> Iterator[Draft]:
    for batch in _archived(site, chain, only, after=0):
        yield from drafts.of(site, chain, batch, False, stop)


def _archived(site: Site, chain: str, only: list[str], after: int) -> Iterator[list[WithFiles]]:
    own = [products.c.chain == chain, products.c.sip_state + "" == SipState.INGESTED]
    own += [products.c.name.in_(only)] if only else []
    size = batches.BatchSize()
    while True:
        query = products.query.where(*own, products.c.id > after).order_by(products.c.id)
        with site.db.read() as connection:
            found = products.load(connection, query.limit(min(size.size, _MOST_AT_ONCE)))
            members = assembly.entries_of(connection, chain, [it.name for it in found])
        if not found:
            return
        batch = []
        for product in found:
            lifecycle.redescribe(product)  # This copy is shown to the plugins, and not saved.
            after = product.id or 0
            acquired = [it for it in members[product.name] if it.state == FileState.ACQUIRED]
            batch.append((product, in_order(acquired)))
        with size.timing(len(batch)):
            yield batch


def _send(run: Run, batch: list[WithFiles], made: list[Draft]) -> None:
    """A product that plugins fail on stays as it is archived. One that has moved on is left."""
    news = {
        it.product: (it, *own) for it, own in zip(made, batch, strict=True) if it.sip or it.error
    }
    if not news:
        return
    with run.write("products") as connection:
        chosen = queries.among(connection, products.c.name, news)
        with products.editing(connection, chosen) as now:
            for product in now:
                draft, as_read, members = news[product.name]
                if draft.error:
                    lifecycle.fail_redescription(product, draft.error, time.time())
                elif draft.sip and (product.sip_state, product.sip_id) == (
                    SipState.INGESTED,
                    as_read.sip_id,
                ):
                    lifecycle.redescribe(product)
                    product.run = run.number
                    requests = sending.as_requests(
                        run.config, run.name, [(product, members)], [draft.sip]
                    )
                    mailbox.send(connection, mailbox.Topic.REQUESTS, requests.values(), run.name)
    for draft, _, _ in news.values():
        if draft.error:
            run.fail(draft.product, SipState.GENERATION_ERROR, draft.error)
