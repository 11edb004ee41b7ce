"""Implements `redescribe`, which runs a chain's current SIP plugins on its archived products."""

import time
from collections.abc import Callable, Container, Iterator, Sequence
from typing import NamedTuple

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


class Wanted(NamedTuple):
    """The products to redescribe. By default they are all of the chain's."""

    names: Sequence[str] = ()
    # Given the SIP ids of some products' versions, this returns those that the filters choose.
    choose: Callable[[list[str]], Container[str]] | None = None


def redescribe(run: Run, wanted: Wanted) -> None:
    """Sends a new SIP for each archived product whose description would change.

    If all products are wanted, progress is saved after each batch until the first failure. A call
    that was cut short resumes from there, unless the configuration or the plugins have changed.
    """
    is_whole = not (wanted.names or wanted.choose)
    recipe = fingerprint(repr((run.config.reading.text, run.config.reading.plugin_files)))
    was_for, _, reached = (control.states(run.db)[run.name].redescribing or "").partition(" ")
    after = int(reached) if was_for == recipe and is_whole else 0
    for batch in _archived(run.site, run.name, wanted, after):
        made = drafts.of(run.site, run.name, batch, True, run.stop)
        run.tally.seen += len(batch)
        _send(run, batch, made)
        if is_whole and not run.tally.failed:
            with run.changing_state() as state:
                state.redescribing = f"{recipe} {batch[-1][0].id}"
        run.after_batch()
    if is_whole:
        with run.changing_state() as state:
            state.redescribing = None


def preview(site: Site, chain: str, wanted: Wanted, stop: batches.Stop) -> Iterator[Draft]:
    """Yields the SIPs that `redescribe` would make, and sends nothing."""
    for batch in _archived(site, chain, wanted, after=0):
        yield from drafts.of(site, chain, batch, False, stop)


def _archived(site: Site, chain: str, wanted: Wanted, after: int) -> Iterator[list[WithFiles]]:
    """Yields batches of the chain's INGESTED products with ids above `after`, with their files."""
    # Adding "" keeps the database from using the index on `sip_state`.
    own = [products.c.chain == chain, products.c.sip_state + "" == SipState.INGESTED]
    own += [products.c.name.in_(wanted.names)] if wanted.names else []
    size = batches.BatchSize()
    while True:
        query = products.query.where(*own, products.c.id > after).order_by(products.c.id)
        with site.db.read() as connection:
            found = products.load(connection, query.limit(min(size.size, _MOST_AT_ONCE)))
            members = assembly.entries_of(connection, chain, [product.name for product in found])
        if not found:
            return
        after, batch = found[-1].id or 0, []
        if wanted.choose:
            chosen = wanted.choose([product.sip_id or "" for product in found])
            found = [product for product in found if product.sip_id in chosen]
        for product in found:
            lifecycle.redescribe(product)  # This copy is shown to the plugins, and not saved.
            acquired = [
                entry for entry in members[product.name] if entry.state == FileState.ACQUIRED
            ]
            batch.append((product, in_order(acquired)))
        if batch:
            with size.timing(len(batch)):
                yield batch


def _send(run: Run, batch: list[WithFiles], made: list[Draft]) -> None:
    """Sends the drafts that have a new SIP, and records the failures.

    A product on which a plugin failed stays as it is archived. A product that has changed since it
    was read is not sent.
    """
    news = {
        draft.product: (draft, *with_files)
        for draft, with_files in zip(made, batch, strict=True)
        if draft.sip or draft.error
    }
    if not news:
        return
    with run.write("products") as connection:
        if any(draft.sip for draft in made):
            run.count(connection)  # This creates the session.
        chosen = queries.among(connection, products.c.name, news)
        with products.editing(connection, chosen) as found:
            for product in found:
                draft, as_read, members = news[product.name]
                if draft.error:
                    lifecycle.fail_redescription(product, draft.error, time.time())
                elif draft.sip and (product.sip_state, product.sip_id) == (
                    SipState.INGESTED,
                    as_read.sip_id,
                ):
                    lifecycle.redescribe(product)
                    product.run, product.session = run.number, run.session
                    requests = sending.as_requests(
                        run.config, run.name, [(product, members)], [draft.sip]
                    )
                    mailbox.send(connection, mailbox.Topic.REQUESTS, requests.values(), run.name)
    for draft, _, _ in news.values():
        if draft.error:
            run.fail(draft.product, SipState.GENERATION_ERROR, draft.error)
