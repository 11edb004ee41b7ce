"""Commands that run chains: run, restart-errors, redescribe and dismiss."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from dataprovider.cli import dry_runs, output, parameters, summary
from dataprovider.cli.changes import Manner
from dataprovider.cli.filters import AipFilters, with_option_groups
from dataprovider.cli.parameters import (
    DEFAULT_CONFIG,
    AsJson,
    ChainNames,
    ConfigFile,
    OfSession,
    argument,
    example,
)
from dataprovider.errors import BadInput, Busy, Unavailable
from dataprovider.names import as_text, counted

if TYPE_CHECKING:
    from dataprovider.acquisition.causes import Scope
    from dataprovider.acquisition.run import Run
    from dataprovider.batches import Stop
    from dataprovider.config.settings import Config
    from dataprovider.service.driver import Driver
    from dataprovider.service.site import Site

app = typer.Typer()

Wait = Annotated[
    str | None, parameters.text_option("--wait", "DURATION", "How long to wait for the ingest.")
]


@app.command(epilog=example("run ocean --dry-run"))
def run(
    chains: ChainNames = None,
    session: Annotated[
        str | None, parameters.text_option("--session", "NAME", "By default, the start time.")
    ] = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only show what is new.")] = False,
    wait: Wait = None,
    config: ConfigFile = DEFAULT_CONFIG,
    as_json: AsJson = False,
) -> None:
    """Run chains through to the archive.

    With no CHAIN, it takes all active chains.
    """
    if session is not None and not (0 < len(session) <= 128 and session.isprintable()):
        raise BadInput("--session: must be printable text of 1 to 128 characters.")
    if dry_run:
        _preview(config, chains, as_json)
    else:
        _run_all(config, chains, session, wait, as_json, restart=None)


@app.command("restart-errors", epilog=example("restart-errors --product sst_20260301"))
def restart_errors(
    chains: ChainNames = None,
    session: OfSession = None,
    product: Annotated[
        list[str] | None, parameters.text_option("--product", "NAME", "Only this product.")
    ] = None,
    wait: Wait = None,
    config: ConfigFile = DEFAULT_CONFIG,
    as_json: AsJson = False,
) -> None:
    """Retry what failed, without a scan.

    With no CHAIN, it takes all active chains.
    """
    from dataprovider.acquisition.causes import Scope

    scope = Scope(session, tuple(map(as_text, product or ())))
    _run_all(config, chains, None, wait, as_json, restart=scope)


@app.command(epilog=example("redescribe ocean --observed 2026-03 --dry-run"))
@with_option_groups
def redescribe(
    filters: AipFilters,
    manner: Manner,
    chain: Annotated[str | None, argument("CHAIN")] = None,
    product: Annotated[
        list[str] | None, parameters.text_option("--product", "NAME", "Only this product.")
    ] = None,
    config: ConfigFile = DEFAULT_CONFIG,
) -> None:
    """Apply today's SIP plugins to archived products.

    It takes all the products of CHAIN, or those that the filters choose.
    """
    from dataprovider.acquisition.dismiss import as_reason
    from dataprovider.acquisition.redescribe import preview
    from dataprovider.commands.redescribe import Redescribe
    from dataprovider.service.driver import driving

    reason = None if manner.reason is None else as_reason(manner.reason)
    with parameters.interruptible() as stop, parameters.opened(config) as site:
        work = Redescribe(site, chain, list(map(as_text, product or ())), filters.selection(site))
        if manner.dry_run:
            site.start_workers()
            failed = sum(
                dry_runs.of_redescribing(
                    name, preview(site, name, work.wanted, stop), manner.as_json
                )
                for name in work.chains
            )
            raise typer.Exit(int(bool(failed)))
        with driving(site) as driver:
            reports = []
            for name in work.chains:
                with output.progress(name) as update:
                    reports.append(work.of_chain(driver, name, stop, _showing(update)))
                if manner.as_json:
                    output.emit(reports[-1].to_json())
                else:
                    summary.show(reports[-1], "redescribe")
            work.end(reports, parameters.caller().name, reason)
    for outage in filter(None, (report.outage for report in reports)):
        raise outage
    was_stopped = any(report.was_stopped for report in reports)
    raise typer.Exit(
        parameters.INTERRUPTED if was_stopped else int(any(it.failed for it in reports))
    )


@app.command(epilog=example('dismiss sst_20260301 --reason "The instrument was off"'))
def dismiss(
    subjects: Annotated[list[str], argument("PRODUCT_OR_PATH")],
    reason: Annotated[str, parameters.text_option("--reason", "TEXT", "Why. It is kept.")],
    config: ConfigFile = DEFAULT_CONFIG,
    as_json: AsJson = False,
) -> None:
    """End failures that will never be fixed."""
    from dataprovider.acquisition.dismiss import as_reason
    from dataprovider.batches import Stop
    from dataprovider.commands import dismiss
    from dataprovider.service import health

    reason = as_reason(reason)
    with parameters.opened(config) as site:
        done = dismiss.by_name(site, parameters.caller(), subjects, reason)
        health.wind_up(site, Stop())
    for dismissed in done:
        if as_json:
            output.emit(
                {"subject": as_text(dismissed.subject), "chain": dismissed.chain, "reason": reason}
            )
        else:
            output.say(f"Dismissed {output.short(dismissed.subject)}. A new delivery revives it.")


def _names(config: "Config", chains: list[str] | None) -> list[str]:
    """Returns the present names of the given chains, or of all active chains if none is given."""
    active = [name for name, chain in config.chains.items() if chain.active]
    names = list(dict.fromkeys(map(config.chain_name, chains or active)))
    if not names:
        output.warn("No chain is active. Add one under `chains:`, or name one.")
    return names


def _run_all(
    path: Path,
    chains: list[str] | None,
    session: str | None,
    wait: str | None,
    as_json: bool,
    restart: "Scope | None",
) -> None:
    """Runs the chains in turn, prints their reports, and exits with the highest status.

    With `restart`, it retries the failures in that scope instead of scanning.
    """
    from dataprovider.acquisition.causes import Scope
    from dataprovider.clock import parse_duration
    from dataprovider.commands.chains import described
    from dataprovider.commands.run import chains_to_restart, release_kept_sources, run_chain
    from dataprovider.service.driver import driving

    try:
        seconds = None if wait is None else parse_duration(wait)
    except ValueError as error:
        raise BadInput(f"--wait: {error}") from None
    status = 0
    with (
        parameters.interruptible() as stop,
        parameters.opened(path) as site,
        _warning_of_unsent_notices(site),
        driving(site) as driver,
    ):
        for warning in site.config.reading.warnings:
            output.warn(f"Warning: {warning}")
        done: list[str] = []
        if restart and restart.products:
            chains, restart = chains_to_restart(site, chains, restart)
        for name in _names(site.config, chains):
            if fault := site.config.chain(name).fault:
                output.warn(f"{name} cannot run. {fault}")
                status = max(status, BadInput.exit_status)
                continue
            try:
                action = "restart-errors" if restart else "run"
                target = described(name, restart or Scope(session))
                with (
                    parameters.recorded(site, action, target) as result,
                    output.progress(name) as update,
                ):
                    report = run_chain(
                        driver,
                        name,
                        stop,
                        session=session,
                        restart=restart,
                        wait=seconds,
                        on_progress=_showing(update),
                    )
                    result.count, result.outcome = report.ingested, report.outcome
            except Busy as busy:
                output.warn(str(busy))
                status = max(status, busy.exit_status)
                continue
            if as_json:
                output.emit(report.to_json())
            else:
                summary.show(report, action)
            if report.outage:
                output.warn(str(report.outage))
                status = max(status, report.outage.exit_status)
            ran_out = wait is not None and report.products.unanswered
            failed = int(bool(report.failed or ran_out))
            status = max(status, parameters.INTERRUPTED if report.was_stopped else failed)
            done += [] if report.was_stopped or report.outage else [name]
        if not restart:
            _apply_retention(driver, stop)
        for name, kept in release_kept_sources(driver, done, stop).items():
            if kept:
                what = f"the sources of {counted(kept, 'product')} are kept for another chain"
                output.warn(f"{name}: {what}: dataprovider products --chain {name}")
    raise typer.Exit(status)


def _apply_retention(driver: "Driver", stop: "Stop") -> None:
    """Applies the rules of `retention` that are confirmed, and warns of those that wait."""
    from dataprovider.archive import retention
    from dataprovider.service import expiry

    site = driver.site
    if site.config.ingest.embedded:
        if count := expiry.apply_the_confirmed(site, stop):
            output.warn(f"Retention: {counted(count, 'version')} expired.")
            driver.finish([], stop)
        for rule in retention.standing(site.db, site.config):
            if rule["waits"]:
                output.warn(rule["waits"])


@contextmanager
def _warning_of_unsent_notices(site: "Site") -> Iterator[None]:
    """Warns, after the block, of each recipient whose notices could not be sent."""
    from dataprovider.notices import outbox

    yield
    with suppress(Unavailable):  # The run has already reported the outage.
        if site.config.notify or outbox.chains_with_receipts(site.config):
            for queue in outbox.standing(site.db, site.config):
                if queue["error"]:
                    waiting = counted(queue["waiting"], "notice")
                    output.warn(
                        f"Not sent yet: {waiting} for {queue['recipient']}: {queue['error']}"
                    )


def _showing(update: Callable[[int, int | None, str], None]) -> Callable[["Run"], None]:
    """Returns a callback that shows a run's progress on the bar that `update` moves."""
    from dataprovider.acquisition.reports import status

    next_time = 0.0

    def show(run: "Run") -> None:
        nonlocal next_time
        if not output.shows_progress() or (started := time.monotonic()) < next_time:
            return
        done, total = status.progress_of_run(run.db, run.name, run.number)
        note = f"{run.tally.scanned:,} files read, {done:,} of {total:,} products done"
        update(done, total or None, note)
        # Counting queries the database, so spend at most a thirtieth of the time on it.
        next_time = started + max(0.2, 30 * (time.monotonic() - started))

    return show


def _preview(path: Path, chains: list[str] | None, as_json: bool) -> None:
    """Does a dry run of each chain, and exits with status 1 if anything would fail."""

    from dataprovider.acquisition.reports.dry_run import DryRun, leaving_no_trace
    from dataprovider.acquisition.run import chain_lock
    from dataprovider.config.loading import load

    config, failed = load(path), 0
    with (
        parameters.interruptible() as stop,
        leaving_no_trace(config),
        parameters.opened(path, config, is_a_trial=True) as site,
    ):
        site.start_workers()
        parameters.warn_of_doubt(site)
        for name in _names(config, chains):
            with chain_lock(site.db, name):
                failed += dry_runs.of_a_run(name, DryRun(site, name, stop), as_json)
    raise typer.Exit(int(bool(failed)))
