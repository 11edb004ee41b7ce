"""Makes drafts: SIPs that a dry run or `redescribe` looks at before anything is sent.

The drafts are made in worker processes.
"""

import math
import shutil
import tempfile
from contextlib import ExitStack
from functools import partial
from typing import NamedTuple

from dataprovider.acquisition.context import Site
from dataprovider.acquisition.ledger.entry import Entry
from dataprovider.acquisition.products.product import TrackedProduct, WithFiles
from dataprovider.acquisition.submission import sips
from dataprovider.acquisition.submission.backlog import Backlog, work_dir_of
from dataprovider.batches import Stop
from dataprovider.errors import Problem, Unavailable, cause
from dataprovider.formats import json
from dataprovider.oais import file_tree

_FILES_SHOWN = 100


class Draft(NamedTuple):
    """The new SIP of one product, or the reason why it has none.

    If `sip` and `error` are both None, the archive already has the same description.
    """

    product: str
    # This is the SIP as it is sent. A SIP that is only to be shown lists just its first files.
    sip: bytes | None = None
    error: str | None = None


def of(site: Site, chain: str, batch: list[WithFiles], is_to_send: bool, stop: Stop) -> list[Draft]:
    """Returns a draft for each product, in order. Without `is_to_send`, they are only for show."""
    size = math.ceil(len(batch) / (2 * site.workers.size)) or 1
    jobs = [partial(_job, batch[at : at + size], is_to_send) for at in range(0, len(batch), size)]
    return [draft for part in site.workers.run_all(jobs, "describe", chain, stop) for draft in part]


def _job(batch: list[WithFiles], is_to_send: bool, site: Site, stop: Stop) -> list[Draft]:
    drafts = []
    for product, members in batch:
        stop.check()
        try:
            drafts.append(Draft(product.name, _sip(site, product, members, is_to_send)))
        except Unavailable:
            raise
        except Problem as problem:
            drafts.append(Draft(product.name, error=cause(problem)))
    return drafts


def _sip(
    site: Site, product: TrackedProduct, members: list[Entry], is_to_send: bool
) -> bytes | None:
    """Returns the product's SIP, or None if the archive already has the same description."""
    config, chain = site.config, site.config.chain(product.chain)
    backlog = Backlog(site.db, config, site.archive)
    view = backlog.view_of(product, found := backlog.contents_of(product, members))
    with ExitStack() as unless_sent:
        if not is_to_send:
            scratch = tempfile.TemporaryDirectory(dir=config.state_dir, prefix="draft-")
            view._work_dir = unless_sent.enter_context(scratch)
        elif not chain.reference:
            # With `reference`, earlier versions refer to files in the work folder, so it must stay.
            unless_sent.callback(
                shutil.rmtree, work_dir_of(config, product.name), ignore_errors=True
            )
        sip = sips.described(product, found, chain, view)
        archive = site.archive if product.is_redescribed else None
        if archive and archive.is_described_by(product.sip_id or "", sip, chain):
            return None
        if archive:
            archive.require_latest(product.sip_id or "")
        if not is_to_send:
            if not config.ingest.embedded:
                sips.require_within(sip)
            shown = file_tree.contents_of(sip)[:_FILES_SHOWN]
            return json.dumps(file_tree.with_contents(sip, shown) if shown else sip)
        unless_sent.pop_all()
        return sips.finished(config, product.name, sip, chain)
