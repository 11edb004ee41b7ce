"""The steps of an acquisition chain, in order. Every file takes this one route.

Files are examined, grouped into products, described in SIPs and submitted. When the ingest has
answered, their sources are post-processed.

Work moves in batches. Any worker may take up the work that a commit leaves waiting, so a run that
was cut short resumes where it was. `spread`, at the end of this module, decides whether a batch of
files is examined in this process or is split among the workers.

A commit falls between two steps only where the next must wait, for the rest of the scan or for a
plugin. A commit after every step would make a run of small files about a fifth slower.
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

# Slow work is cut into this many parts for each worker, so that no worker is idle for long while
# the last part is finished.
_PARTS_FOR_EACH = 6
# With this many bytes to hash, a batch is worth splitting among the workers.
_MUCH = 16 * batches.LARGE_FILE
_MANY = 500  # So is a batch of this many files, however small they are.

Examine = Callable[[list[Candidate], ChainContext], None]
# A worker returns each file's entry, its verdict, and the `removed` flag of its ACQUIRED entry.
_Examined = tuple[Entry, Verdict | None, bool]


def acquire(run: Run, arrivals: Arrivals) -> None:
    """Examines the files that arrive, records them in the ledger, and puts them into products."""
    for batch in _as_room_comes(run, arrivals) if run.chain.remote_paths else arrivals:
        spread(examine, batch, run.site, run.stop)
        if not run.chain.remote_paths:
            run.tally.read += sum(candidate.file.size for candidate in batch)
        # Each of these files is a whole product, so there is no need to wait for the end of the
        # scan.
        if whole := ledger.record(run, batch):
            create_products(
                run, dict.fromkeys(entry.product or "" for entry in whole), unsaved=whole
            )
        elif run.chain.remote_paths and run.chain.has_one_file_per_product:
            _assemble(run)
        run.after_batch()
    run.has_all_files = True
    # Assembling after the scan gives each product one SIP, however many batches its files came in.
    _assemble(run)
    spool_limit.tidy(run.site, run.name, run.stop)


def _assemble(run: Run) -> None:
    """Puts all the chain's VALID files into their products."""
    while names := assembly.names_with_valid_files(run):
        create_products(run, names)
        run.after_batch()


def _as_room_comes(run: Run, arrivals: Arrivals) -> Arrivals:
    """Yields the arrivals in batches that fit into the spool.

    When the spool is full, its files must be archived to make room. That cannot wait for the end of
    the scan.
    """

    def make_room() -> None:
        _assemble(run)
        spool_limit.wait_for_the_archive(run)

    for batch in arrivals:
        yield from spool_limit.fitting(run, batch, make_room)


def examine(batch: list[Candidate], context: ChainContext) -> None:
    """Validates, reads and names files. Each becomes VALID, or is given the reason why not."""
    read.pass_over_unchanged(batch, context)
    if validate.has_validators(context.chain, batch[0].entry.kind):
        read.mind_the_writers(batch, context)  # Otherwise that is done as each file is read.
    validate.validate(batch, context.chain, context.stop)
    read.read(batch, context)
    naming.name_products(batch, context)
    read.keep_known_checksums(batch, context)
    if context.chain.receipts:
        read.hash_the_rejected(batch, context)


def create_products(
    run: Run, names: Collection[str], note: str = "its files changed", unsaved: Sequence[Entry] = ()
) -> None:
    """Creates or updates the named products. Each one that is complete becomes SCHEDULED.

    Where it can, this also submits their SIPs in the same commit. It starts again if another
    process has changed one of the products meanwhile. See `Assembly` for `note` and `unsaved`.
    """
    while True:
        run.stop.check()
        batch = assembly.Assembly(run, names, note, unsaved)
        # SIPs are generated after the commit if the chain has SIP plugins, or if the batch has
        # folders, whose SIPs may be large.
        ready = [] if run.chain.sip or batch.has_folders else batch.scheduled
        backlog = Backlog(run.db, run.config, run.site.archive)
        if batch.commit(generate_sips(backlog, run.name, ready, run.stop).values()):
            return


def generate_sips(
    backlog: Backlog, chain: str, batch: list[WithFiles], stop: Stop
) -> dict[str, bytes]:
    """Generates SIPs, and returns the requests for the ingest by product name.

    The products become SUBMITTED or GENERATION_ERROR in memory. The caller must save them.
    """
    generated = sips.generate(batch, backlog, chain, stop)
    return sending.as_requests(backlog.config, chain, batch, generated)


def generate_waiting_sips(backlog: Backlog, chain: str, shares: int, stop: Stop) -> int:
    """Generates and sends the SIPs of one batch of SCHEDULED products. Returns the batch's size.

    These products were committed without a SIP, for example because plugins must run or because
    they were held for an optional file.
    """
    with backlog.claim(chain, SipState.SCHEDULED, shares) as batch:
        requests = generate_sips(backlog, chain, batch.products, stop)
        sending.commit(batch, requests)
    return len(batch.products)


def hear(box: Mailbox, site: Site, waiting: Queue) -> int:
    """Applies one batch of the ingest's responses, and returns the batch's size.

    Each SUBMITTED product that is answered becomes INGESTED, or is given the reason why not.
    """
    with box.next_batch(waiting) as batch:
        responses.apply(box, site.config, site.archive, batch)
    return len(batch)


def post_process(backlog: Backlog, chain: str, shares: int, stop: Stop) -> int:
    """Post-processes one batch of INGESTED products, and returns the batch's size.

    The plugins acknowledge, delete or move the products' source files.
    """
    with backlog.claim(chain, SipState.INGESTED, shares) as batch:
        post_processing.run_plugins(batch, stop)
    return len(batch.products)


def spread(examine: Examine, batch: list[Candidate], site: Site, stop: batches.Stop) -> None:
    """Calls `examine` on the files that have no verdict yet, after downloading any remote ones."""
    with download.spooled(batch, context_of(site, batch[0].entry.chain, stop)):
        if left := undecided(batch):
            _spread(examine, left, site, stop)


def _spread(examine: Examine, batch: list[Candidate], site: Site, stop: batches.Stop) -> None:
    """Examines a batch in this process, or splits it among the workers if it may be slow or crash.

    A few small files that only need hashing are examined here, as that spares starting a worker.
    """
    name, kind, workers = batch[0].entry.chain, batch[0].entry.kind, site.workers
    chain = site.config.chain(name)
    has_plugins = any(step.is_risky for step in chain.steps_for(kind))
    to_hash = sum(candidate.entry.size for candidate in batch if not candidate.hashed)
    may_be_slow = has_plugins or (len(batch) > 1 and to_hash >= _MUCH)
    if not (may_be_slow or len(batch) >= _MANY or needs_native_readers(chain.files[kind])):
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
    """Examines files in a worker, and returns the changes for the parent to copy into its batch."""
    examine(batch, context_of(site, chain, stop))
    return [
        (
            candidate.entry,
            candidate.verdict,
            bool(candidate.acquired and candidate.acquired.removed),
        )
        for candidate in batch
    ]


def context_of(site: Site, chain: str, stop: batches.Stop) -> ChainContext:
    config = site.config
    sources = Sources(config, chain, stop)
    return ChainContext(site.db, config, site.archive, config.chain(chain), sources, stop)
