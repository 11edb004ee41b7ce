"""Shows what a run would do, and records nothing.

Local files are hashed only if the chain has a manifest or a SIP plugin.
"""

import tempfile
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from dataprovider import batches
from dataprovider.acquisition import control, split_chains, steps
from dataprovider.acquisition.context import ChainContext, Site
from dataprovider.acquisition.folders import read_folders
from dataprovider.acquisition.ledger import ledger
from dataprovider.acquisition.ledger.candidate import Candidate, Verdict
from dataprovider.acquisition.ledger.entry import Entry
from dataprovider.acquisition.products import assembly, lifecycle, succession
from dataprovider.acquisition.products.membership import in_order
from dataprovider.acquisition.products.product import WithFiles, products
from dataprovider.acquisition.products.whereabouts import Whereabouts
from dataprovider.acquisition.scan import in_worker, since
from dataprovider.acquisition.scan.scan import PathScan
from dataprovider.acquisition.servers import spool_limit
from dataprovider.acquisition.states import FileState, ProductState, SipState
from dataprovider.acquisition.steps import examine
from dataprovider.acquisition.submission import drafts
from dataprovider.acquisition.submission.drafts import Draft
from dataprovider.acquisition.validation import naming, validate
from dataprovider.config.settings import Config
from dataprovider.db import queries
from dataprovider.names import first_few
from dataprovider.sources import spool

_BY_NAME_ALONE = ("readable", "filename", "pattern")  # These plugins need no download.


@dataclass(frozen=True)
class Prospect:
    """The state and the product that a run would give to one file."""

    path: str
    kind: str
    state: str
    product: str | None = None
    reason: str | None = None


@contextmanager
def leaving_no_trace(config: Config) -> Iterator[None]:
    """Gives a site that has never run a temporary state folder, until the end of the block.

    Any download that its server does not have any more is copied to the real work folder first.
    """
    if config.state_dir.exists() or config.database:
        yield
        return
    lasting = config.model_copy().work_dir
    with tempfile.TemporaryDirectory() as scratch:
        config.state_dir = Path(scratch)
        try:
            yield
        finally:
            spool.move_what_is_irreplaceable(config.work_dir, to=lasting)


class DryRun:
    """A dry run of one chain.

    Exhaust `files` first. It collects the `hints`, and the products that `sips` describes.
    """

    def __init__(self, site: Site, name: str, stop: batches.Stop) -> None:
        self._site, self._name, self._stop = site, name, stop
        self._chain = site.config.chain(name)
        # A dry run does not take over a renamed chain's rows, so the ledger may still have them
        # under the former name.
        known = control.states(site.db)
        former = (known[old] for old in self._chain.formerly if old in known)
        self._in_the_ledger = next(
            (state.name for state in former if split_chains.is_waiting(site.config, state)), name
        )
        self._reads = bool(self._chain.sip or self._chain.manifest)
        self._valid: dict[str, list[Entry]] = defaultdict(list)
        self._whereabouts = Whereabouts(site.config, name, stop)
        self.hints: list[str] = []
        # This says what each incomplete product lacks, by its name.
        self.incomplete: dict[str, str] = {}

    def files(self) -> Iterator[Prospect]:
        site, name, db = self._site, self._name, self._site.db
        for date in since.dates_of(db, name, self._chain):
            scan, found = PathScan(site.config, date, self._stop), None
            for found in in_worker.in_batches(site, scan, date, None, self._stop):
                if news := ledger.news(db, self._in_the_ledger, date.kind, found):
                    news.sort(key=lambda file: file.location)
                    batch = ledger.candidates(
                        db, self._in_the_ledger, date.kind, self._chain, "", news
                    )
                    for candidate in batch:
                        candidate.entry.chain = name
                    yield from self._examined(batch, date)
            for path, reason in scan.notes.problems:
                yield Prospect(path, date.kind, FileState.ERROR, reason=reason)
            if scan.notes.rescan_at:
                yield Prospect(date.path, date.kind, FileState.IN_PROGRESS, reason="still arriving")
            if not found and (hint := scan.notes.hint()):
                self.hints.append(hint)

    def _examined(self, batch: list[Candidate], date: since.SinceDate) -> Iterator[Prospect]:
        for candidate in batch:
            if self._chain.late_files == "skip" and candidate.is_late(date.since):
                candidate.conclude(FileState.SKIPPED, "late")
        plugins = self._chain.steps_for(date.kind)
        if date.path not in self._chain.remote_paths:
            steps.spread(examine if self._reads else _glance, batch, self._site, self._stop)
        elif self._reads or any(
            step.is_risky or step.name not in _BY_NAME_ALONE for step in plugins
        ):
            for part in batches.by_bytes(
                batch, lambda candidate: candidate.file.size, self._chain.half_the_spool
            ):
                steps.spread(examine, part, self._site, self._stop)
                spool_limit.tidy(self._site, self._name, self._stop)
        else:
            read_folders.hold_back_the_unfit(batch)
            naming.name_products(batch, steps.context_of(self._site, self._name, self._stop))
        for candidate in (candidate for candidate in batch if candidate.verdict == Verdict.RECORD):
            entry = candidate.entry
            if self._reads and entry.state == FileState.VALID:
                self._valid[entry.product or ""].append(entry)
            yield Prospect(entry.path, entry.kind, entry.state, entry.product, entry.error)

    def sips(self) -> Iterator[Draft]:
        """Yields a draft for each complete or INVALID product, and fills in `incomplete`."""
        for names in batches.batched(self._valid):
            complete = []
            for product, members in self._assembled(names):
                if product.sip_state == SipState.SCHEDULED:
                    complete.append((product, members))
                elif product.state == ProductState.INVALID:
                    yield Draft(product.name, error=product.error)
                elif product.state == ProductState.ACQUIRING:
                    self.incomplete[product.name] = first_few(product.missing)
            most = self._chain.half_the_spool if self._chain.remote_paths else 2**62
            for part in batches.by_bytes(
                complete, lambda pair: sum(entry.size for entry in pair[1]), most
            ):
                yield from drafts.of(self._site, self._name, part, False, self._stop)
                spool_limit.tidy(self._site, self._name, self._stop)

    def _assembled(self, names: list[str]) -> Iterator[WithFiles]:
        """Yields each product with its files, as a run would leave them, but saves nothing."""
        with self._site.db.read() as connection:
            query = products.query.where(queries.among(connection, products.c.name, names))
            known = {product.name: product for product in products.load(connection, query)}
            earlier = assembly.entries_of(connection, self._in_the_ledger, names)
        for name in names:
            product = known.get(name) or products.new(name=name, chain="", session="dry run", run=0)
            product.chain, members = self._name, [*earlier[name], *self._valid[name]]
            disk = self._whereabouts.look_at(members)
            leaving, _, clash = succession.change(product, members, disk, self._chain)
            staying = [entry for entry in members if not any(entry is gone for gone, _ in leaving)]
            lifecycle.assess(product, staying, self._chain, time.time(), "", clash)
            yield product, in_order(staying)


def _glance(batch: list[Candidate], context: ChainContext) -> None:
    """Validates and names files as `examine` does, but does not read them for their checksums."""
    read_folders.hold_back_the_unfit(batch)
    validate.validate(batch, context.chain, context.stop, will_be_read=False)
    naming.name_products(batch, context)
