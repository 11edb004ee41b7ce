"""The steps of an acquisition chain, in order. Every file takes this one route.

Work moves in batches. What a commit leaves waiting, any worker may take up, so a run that was cut
short goes on where it was.

Has a batch of files examined here, or in parts by the workers.
"""

import math
from collections.abc import Callable, Collection, Sequence
from functools import partial

from dataprovider import batches
from dataprovider.acquisition.context import ChainContext, Site
from dataprovider.acquisition.ledger import ledger
from dataprovider.acquisition.ledger.candidate import Candidate, Verdict, undecided
from dataprovider.acquisition.ledger.entry import Entry
from dataprovider.acquisition.post_process import post_processing
from dataprovider.acquisition.products import assembly
from dataprovider.acquisition.products.product import WithFiles
from dataprovider.acquisition.run import Run
from dataprovider.acquisition.scan.arrivals import Arrivals
from dataprovider.acquisition.servers import download, spool_limit
from dataprovider.acquisition.sources import Sources
from dataprovider.acquisition.states import SipState
from dataprovider.acquisition.submission import responses, sending, sips
from dataprovider.acquisition.submission.backlog import Backlog
from dataprovider.acquisition.validation import naming, read, validate
from dataprovider.acquisition.validation.checksum import needs_native_readers
from dataprovider.batches import Stop
from dataprovider.bus.mailbox import Mailbox, Queue

_PARTS_FOR_EACH = 6  # worker, of slow work, so that none waits long for the last
_MUCH = 16 * batches.LARGE_FILE

Examine = Callable[[list[Candidate], ChainContext], None]
_Examined = tuple[Entry, Verdict | None, bool]


def acquire(run: Run, arrivals: Arrivals) -> None:
    """Scan and validation."""
    for batch in _as_room_comes(run, arrivals) if run.chain.remote_paths else arrivals:
        spread(examine, batch, run.site, run.stop)
        if not run.chain.remote_paths:
            run.tally.read += sum(it.file.size for it in batch)
        if whole := ledger.record(run, batch):  # no later file can belong to their products
            create_products(run, dict.fromkeys(it.product or "" for it in whole), unsaved=whole)
        elif run.chain.remote_paths and run.chain.has_one_file_per_product:
            _assemble(run)
        run.after_batch()
    run.has_all_files = True
    _assemble(run)  # after the scan: one SIP for each
    spool_limit.tidy(run.site, run.name, run.stop)


def _assemble(run: Run) -> None:
    while names := assembly.names_with_valid_files(run):
        create_products(run, names)
        run.after_batch()


def _as_room_comes(run: Run, arrivals: Arrivals) -> Arrivals:
    """A full spool cannot wait for the end of the scan: what is in it must be archived first."""

    def make_room() -> None:
        _assemble(run)
        spool_limit.wait_for_the_archive(run)

    for batch in arrivals:
        yield from spool_limit.fitting(run, batch, make_room)


def examine(batch: list[Candidate], context: ChainContext) -> None:
    """Each file becomes VALID, with the name of its product, or has the reason why not."""
    read.mind_the_writers(batch, context)
    read.pass_over_unchanged(batch, context)
    validate.validate(batch, context.chain, context.stop)
    read.read(batch, context)
    naming.name_products(batch, context)
    read.keep_known_checksums(batch, context)
    if context.chain.receipts:
        read.hash_the_rejected(batch, context)


def create_products(
    run: Run, names: Collection[str], note: str = "its files changed", unsaved: Sequence[Entry] = ()
) -> None:
    """Product creation. A product that is complete becomes SCHEDULED."""
    while True:
        run.stop.check()
        batch = assembly.Assembly(run, names, note, unsaved)
        # Plugins wait for the commit, and so do folders, whose SIPs may be large.
        ready = [] if run.chain.sip or batch.has_folders else batch.scheduled
        backlog = Backlog(run.db, run.config, run.site.archive)
        if batch.commit(generate_sips(backlog, run.name, ready, run.stop).values()):
            return


def generate_sips(
    backlog: Backlog, chain: str, batch: list[WithFiles], stop: Stop
) -> dict[str, bytes]:
    """SIP generation. Products become SUBMITTED, and their requests are for the ingest."""
    generated = sips.generate(batch, backlog, chain, stop)
    return sending.as_requests(backlog.config, chain, batch, generated)


def generate_waiting_sips(backlog: Backlog, chain: str, shares: int, stop: Stop) -> int:
    """The same step, for products that were committed first: for plugins, or to be held."""
    with backlog.claim(chain, SipState.SCHEDULED, shares) as batch:
        requests = generate_sips(backlog, chain, batch.products, stop)
        sending.commit(batch, requests)
    return len(batch.products)


def hear(box: Mailbox, site: Site, waiting: Queue) -> int:
    """The ingest answers. SUBMITTED products become INGESTED, or have the reason why not."""
    with box.next_batch(waiting) as batch:
        responses.apply(box, site.config, site.archive, batch)
    return len(batch)


def post_process(backlog: Backlog, chain: str, shares: int, stop: Stop) -> int:
    """The sources of INGESTED products are acknowledged, deleted or moved."""
    with backlog.claim(chain, SipState.INGESTED, shares) as batch:
        post_processing.run_plugins(batch, stop)
    return len(batch.products)


def spread(examine: Examine, batch: list[Candidate], site: Site, stop: batches.Stop) -> None:
    """What is on a server is downloaded first."""
    with download.spooled(batch, context_of(site, batch[0].entry.chain, stop)):
        if left := undecided(batch):
            _spread(examine, left, site, stop)


def _spread(examine: Examine, batch: list[Candidate], site: Site, stop: batches.Stop) -> None:
    """Small files that only need hashing are done here: passing them on would cost more."""
    name, kind, workers = batch[0].entry.chain, batch[0].entry.kind, site.workers
    chain = site.config.chain(name)
    has_plugins = any(step.is_risky for step in chain.steps_for(kind))
    to_hash = sum(it.entry.size for it in batch if not it.hashed)
    may_be_slow = has_plugins or (len(batch) > 1 and to_hash >= _MUCH)
    if not (may_be_slow or needs_native_readers(chain.files[kind])):
        examine(batch, context_of(site, name, stop))
        return
    size = math.ceil(len(batch) / (workers.size * (_PARTS_FOR_EACH if may_be_slow else 1)))
    parts = (batch[at : at + size] for at in range(0, len(batch), size))
    jobs = [partial(_job, examine, name, part) for part in parts]
    is_hashing = to_hash >= len(batch) * batches.LARGE_FILE and not has_plugins
    done = workers.run_all(jobs, "hash" if is_hashing else "read", name, stop, is_hashing)
    results = (result for part in done for result in part)
    for candidate, (entry, verdict, was_removed) in zip(batch, results, strict=True):
        candidate.entry, candidate.verdict = entry, verdict
        if candidate.acquired:
            candidate.acquired.removed = was_removed


def _job(
    examine: Examine, chain: str, batch: list[Candidate], site: Site, stop: batches.Stop
) -> list[_Examined]:
    examine(batch, context_of(site, chain, stop))
    return [(it.entry, it.verdict, bool(it.acquired and it.acquired.removed)) for it in batch]


def context_of(site: Site, chain: str, stop: batches.Stop) -> ChainContext:
    config = site.config
    sources = Sources(config, chain, stop)
    return ChainContext(site.db, config, site.archive, config.chain(chain), sources, stop)
