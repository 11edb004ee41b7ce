"""Runs one chain through to the archive, and reports on it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from dataprovider.acquisition import control, redescribe, renamed_chains, starts
from dataprovider.acquisition.causes import Scope
from dataprovider.acquisition.coverage import gaps
from dataprovider.acquisition.post_process import post_processing
from dataprovider.acquisition.reports import listing, lookup, status
from dataprovider.acquisition.run import Run, Tally, begin, chain_lock
from dataprovider.acquisition.servers.spool_limit import PATIENCE
from dataprovider.acquisition.states import SipState
from dataprovider.batches import Interrupted, Stop
from dataprovider.errors import BadInput, NotFound, Unavailable
from dataprovider.formats.json import Json
from dataprovider.names import as_text
from dataprovider.service.driver import MUCH, Driver
from dataprovider.service.site import Site

# Once a scan has read or downloaded this many bytes, the ingest starts alongside it.
_MUCH_READ, _MUCH_DOWNLOADED = 256 * 1024**2, 2 * 1024**3


@dataclass
class Report:
    chain: str
    session: str
    tally: Tally
    products: status.RunOutcome
    arriving: int
    put_off: int
    overdue_files: int
    earlier_failures: int
    was_stopped: bool
    outage: Unavailable | None
    gaps: int
    undated: Json

    @property
    def failed(self) -> int:
        return self.tally.failed + self.products.failed

    @property
    def ingested(self) -> int:
        return self.products.sip_states[SipState.INGESTED]

    @property
    def outcome(self) -> str | None:
        """Returns a few words on what went wrong, or None if nothing did."""
        if self.was_stopped or self.outage:
            return f"failed: {self.outage}" if self.outage else "stopped"
        return f"{self.failed:,} failed" if self.failed else None

    def to_json(self) -> Json:
        states = self.products.sip_states
        return {
            "chain": self.chain,
            "session": self.session,
            "seen": self.tally.seen,
            "scanned": self.tally.scanned,
            "acquired": self.tally.acquired,
            "ingested": states[SipState.INGESTED],
            "failed": self.failed,
            "incomplete": states[SipState.NOT_SCHEDULED],
            "held": states[SipState.SCHEDULED],
            "ignored": states[SipState.IGNORED],
            "undecided": states[SipState.WAITING_VERSIONING_MODE],
            "unanswered": states[SipState.SUBMITTED],
            "arriving": self.arriving,
            "putOff": self.put_off,
            "late": self.tally.late,
            "tooOld": self.tally.too_old,
            "leftOut": self.tally.left_out,
            "neverArchived": self.tally.never_archived,
            "overdueFiles": self.overdue_files,
            "leftOutOfFolders": self.tally.left_out_of_folders,
            "hints": list(map(as_text, self.tally.hints)),
            "gaps": self.gaps,
            **self.undated,
            "stopped": self.was_stopped,
            "failures": [
                {"subject": as_text(it.subject), "state": it.state, "error": as_text(it.reason)}
                for it in (*self.tally.failures, *self.products.failures)
            ],
        }


def run_chain(
    driver: Driver,
    name: str,
    stop: Stop,
    *,
    session: str | None = None,
    restart: Scope | None = None,
    to_redescribe: redescribe.Wanted | None = None,
    wait: float | None = None,
    on_progress: Callable[[Run], None] = lambda _: None,
) -> Report:
    """Scans the chain's paths, sees its products through to the archive, and returns a report.

    With `restart`, it retries the failures in that scope instead of scanning. With `to_redescribe`,
    it describes those products anew instead.
    """
    db = driver.site.db
    was_stopped, outage = False, None
    with chain_lock(db, name) as lock:
        try:
            with begin(driver.site, name, lock, Stop(stop), session) as run:
                renamed_chains.take_over(run.site, name)
                starts.adopt_unfinished(run, restart.session if restart else None)
                if restart:
                    driver.catch_up(run.stop)
                else:
                    # A `delete` or `undelete` that was killed may have left responses unread. They
                    # change the products that new files will join.
                    driver.hear_waiting_answers(run.stop)
                with driver.alongside(partial(_may_describe, run), run.stop) as begin_ingest:
                    run.after_batch = partial(
                        _after_batch, run, to_redescribe is not None, begin_ingest, on_progress
                    )
                    run.wait_for_the_ingest = partial(driver.finish, [name], run.stop, PATIENCE)
                    if restart:
                        starts.restart_errors(run, restart)
                    elif to_redescribe is not None:
                        redescribe.redescribe(run, to_redescribe)
                    else:
                        starts.scan(run)
                try:
                    driver.finish([name], run.stop, wait, lambda: on_progress(run))
                except Unavailable as trouble:
                    outage = trouble  # The work done so far is still worth reporting.
                if not outage and control.states(db)[name].stopped:
                    # A `stop` can take the work away before the run has noticed the stop.
                    raise Interrupted
        except Interrupted:
            stop.check()
            was_stopped = True
        products = status.outcome_of_run(db, name, run.number)
        run.tally.never_archived += status.count_lost(db, run.tally.displaced)
    earlier = max(listing.count_failed(db, name) - run.tally.failed - products.failed, 0)
    if not (was_stopped or outage or products.sip_states[SipState.SUBMITTED]):
        gaps.review(db, driver.site.config, name)
    open_gaps = gaps.count_open(db, control.states(db)[name]) if run.chain.expect else 0
    arriving = status.count_arriving(db, name)
    overdue = status.count_overdue_files(db, name, run.chain) if arriving else 0
    return Report(
        name,
        run.session,
        run.tally,
        products,
        arriving,
        status.count_put_off(db, name),
        overdue,
        earlier,
        was_stopped,
        outage,
        open_gaps,
        status.undated(db, name, run.number),
    )


def release_kept_sources(driver: Driver, chains: list[str], stop: Stop) -> dict[str, int]:
    """Retries post-processing for the sources that were kept because another chain wanted them.

    Call this once all the chains have run. Returns, for each chain that had such products, how many
    are still waiting.
    """
    db = driver.site.db
    waiting = [name for name in chains if post_processing.make_waiting_due(db, name)]
    if waiting:
        driver.finish(waiting, stop)
    return {name: status.count_kept_for_others(db, name) for name in waiting}


def _may_describe(run: Run) -> list[str]:
    """Returns the run's chain if its SIPs may be generated already, and otherwise an empty list.

    A product of several files waits for the end of the scan, so that it gets only one SIP.
    """
    return [run.name] if run.chain.has_one_file_per_product or run.has_all_files else []


def _after_batch(
    run: Run,
    is_redescribing: bool,
    begin_ingest: Callable[[], None],
    on_progress: Callable[[Run], None],
) -> None:
    tally = run.tally
    is_much = tally.seen >= MUCH or tally.read >= _MUCH_READ or tally.downloaded >= _MUCH_DOWNLOADED
    if (tally.scanned or is_redescribing) and is_much:
        begin_ingest()
    on_progress(run)


def chains_to_restart(
    site: Site, chains: list[str] | None, scope: Scope
) -> tuple[list[str], Scope]:
    """Returns the chains of the scope's products, and the scope with their exact names."""
    found = []
    for name in scope.products:
        if not (product := listing.find_product(site.db, name)):
            near = " or ".join(lookup.near_matches(site.db, name))
            advice = f"Did you mean {near}?" if near else "See `dataprovider products --failed`."
            raise NotFound(f'"{name}" is not a product. {advice}')
        if chains and product.chain not in map(site.config.chain_name, chains):
            raise BadInput(f"{name} is of chain {product.chain}.")
        found.append(product)
    return [product.chain for product in found], scope._replace(
        products=tuple(product.name for product in found)
    )
