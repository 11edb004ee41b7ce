"""The steps of an acquisition chain, in order. Every file takes this one route.

Work moves in batches. What a commit leaves waiting, any worker may take up, so a run that was cut
short goes on where it was.
"""

from collections.abc import Collection, Sequence

from dataprovider.acquisition.files import ledger, naming, reading, spool_keeping, validation
from dataprovider.acquisition.files.arrivals import Arrivals
from dataprovider.acquisition.files.candidate import Candidate
from dataprovider.acquisition.files.entry import Entry
from dataprovider.acquisition.files.spreading import spread
from dataprovider.acquisition.products import assembly
from dataprovider.acquisition.products.product import WithFiles
from dataprovider.acquisition.session import Run
from dataprovider.acquisition.states import SipState
from dataprovider.acquisition.submission import post_processing, responses, sending, sips
from dataprovider.acquisition.submission.backlog import Backlog
from dataprovider.acquisition.workplace import Bench, Workplace
from dataprovider.batches import Stop
from dataprovider.bus.mailbox import Mailbox, Queue


def acquire(run: Run, arrivals: Arrivals) -> None:
    """Scan and validation."""
    for batch in _as_room_comes(run, arrivals) if run.chain.remote_paths else arrivals:
        spread(examine, batch, run.place, run.stop)
        if not run.chain.remote_paths:
            run.tally.read += sum(it.file.size for it in batch)
        if whole := ledger.record(run, batch):  # no later file can belong to their products
            create_products(run, dict.fromkeys(it.product or "" for it in whole), unsaved=whole)
        elif run.chain.remote_paths and run.chain.has_one_file_per_product:
            _assemble(run)
        run.after_batch()
    run.has_all_files = True
    _assemble(run)  # after the scan: one SIP for each
    spool_keeping.tidy(run.place, run.name, run.stop)


def _assemble(run: Run) -> None:
    while names := assembly.names_with_valid_files(run):
        create_products(run, names)
        run.after_batch()


def _as_room_comes(run: Run, arrivals: Arrivals) -> Arrivals:
    """A full spool cannot wait for the end of the scan: what is in it must be archived first."""

    def make_room() -> None:
        _assemble(run)
        spool_keeping.wait_for_the_archive(run)

    for batch in arrivals:
        yield from spool_keeping.fitting(run, batch, make_room)


def examine(batch: list[Candidate], bench: Bench) -> None:
    """Each file becomes VALID, with the name of its product, or has the reason why not."""
    reading.mind_the_writers(batch, bench)
    reading.pass_over_unchanged(batch, bench)
    validation.validate(batch, bench.chain, bench.stop)
    reading.read(batch, bench)
    naming.name_products(batch, bench)
    reading.keep_known_checksums(batch, bench)
    if bench.chain.receipts:
        reading.hash_the_rejected(batch, bench)


def create_products(
    run: Run, names: Collection[str], note: str = "its files changed", unsaved: Sequence[Entry] = ()
) -> None:
    """Product creation. A product that is complete becomes SCHEDULED."""
    while True:
        run.stop.check()
        batch = assembly.Assembly(run, names, note, unsaved)
        # Plugins wait for the commit, and so do folders, whose SIPs may be large.
        ready = [] if run.chain.sip or batch.has_folders else batch.scheduled
        backlog = Backlog(run.db, run.config, run.place.archive)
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


def hear(box: Mailbox, place: Workplace, waiting: Queue) -> int:
    """The ingest answers. SUBMITTED products become INGESTED, or have the reason why not."""
    with box.next_batch(waiting) as batch:
        responses.apply(box, place.config, place.archive, batch)
    return len(batch)


def post_process(backlog: Backlog, chain: str, shares: int, stop: Stop) -> int:
    """The sources of INGESTED products are acknowledged, deleted or moved."""
    with backlog.claim(chain, SipState.INGESTED, shares) as batch:
        post_processing.run_plugins(batch, stop)
    return len(batch.products)
