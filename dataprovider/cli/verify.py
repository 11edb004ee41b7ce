"""Commands that check the storages against the catalogue: verify and rebuild."""

from collections.abc import Iterable
from dataclasses import asdict
from functools import partial
from typing import TYPE_CHECKING, Annotated

import typer

from dataprovider.cli import output, parameters
from dataprovider.cli.output import counted, say
from dataprovider.cli.parameters import DEFAULT_CONFIG, AsJson, ConfigFile
from dataprovider.errors import NotFound
from dataprovider.names import as_text, size_text

if TYPE_CHECKING:
    from dataprovider.archive.copies import Finding

commands = typer.Typer()


@commands.command()
def verify(
    repair: Annotated[
        bool, typer.Option("--repair", help="Restore damaged copies from good ones.")
    ] = False,
    new_storage: parameters.NewStorages = None,
    provider_id: parameters.ProviderId = None,
    owner: parameters.Owner = None,
    config: ConfigFile = DEFAULT_CONFIG,
    as_json: AsJson = False,
) -> None:
    """Re-hash the stored files and report damage."""
    from dataprovider.archive import write_back
    from dataprovider.archive.care.verify import Audit
    from dataprovider.archive.catalogue.search import Search
    from dataprovider.archive.catalogue.tables import Version
    from dataprovider.commands import verify
    from dataprovider.db.queries import count
    from dataprovider.ingest import unfinished
    from dataprovider.service import health

    with parameters.interruptible() as stop, parameters.opened(config) as site:
        site.require_ingest()
        site.start_workers()
        site.custody.survey()
        chosen = Search(provider_id, all_versions=True, owners=parameters.owners(site, owner))
        for name in parameters.chosen(new_storage, site.config.storages, "a storage"):
            site.custody.mark_as_new(name)
            site.custody.advance(name, may_be_older=True, reopens=True)
        audit = Audit(site.custody, repair, stop, lambda: unfinished.under_way(site.db))
        total = count(site.db, Version, *chosen.conditions(site.db))
        if not total and (provider_id or owner):
            raise NotFound("No AIP matches, so nothing was checked. See `dataprovider aips`.")
        with output.progress("verify") as update:
            findings = audit.findings(
                chosen,
                partial(verify.inspect_all, site, stop),
                lambda: update(
                    audit.aips, total, f"{audit.aips:,} of {total:,} AIPs, {size_text(audit.size)}"
                ),
            )
            left, damaged, offline, strays = _report(findings, as_json)
        if repair:
            site.custody.accept_older()
        write_back.write_all(site.custody, stop)
        health.wind_up(site, stop)
    if not as_json:
        checked = f"Checked {counted(audit.copies, 'stored file')} of {counted(audit.aips, 'AIP')}"
        say(f"{checked}: {counted(left, 'problem')} left." if left else f"{checked}: all intact.")
        if offline:
            say(f"Not checked, as they are offline: {counted(offline, 'stored file')}.", "yellow")
        if damaged and repair:
            say("A repair needs an intact copy or source, and a path that can be written to.")
        elif damaged:
            say("Next: `dataprovider verify --repair`. It never removes a stray file.")
        elif strays and repair:
            say("What is left is not for a repair to change. A stray file is yours to move away.")
    raise typer.Exit(int(bool(left)))


@commands.command()
def rebuild(
    new_storage: parameters.NewStorages = None,
    take_over: Annotated[
        bool,
        typer.Option(
            "--take-over", help="Take the storages from the site that wrote to them last."
        ),
    ] = False,
    config: ConfigFile = DEFAULT_CONFIG,
    as_json: AsJson = False,
) -> None:
    """Bring the database up to what the storages hold."""
    from dataprovider.archive.catalogue import catalogue
    from dataprovider.commands import rebuild

    with parameters.interruptible() as stop, parameters.opened(config) as site:
        site.require_ingest()
        rebuild.prepare(
            site, lambda names: parameters.chosen(new_storage, names, "a storage"), take_over
        )
        work, before = rebuild.CatchUp(site, stop), catalogue.count(site.db)
        with output.progress("rebuild") as update:
            findings = work.findings(lambda: update(0, None, f"{work.rebuild.read:,} records"))
            left, *_ = _report(findings, as_json)
        now = catalogue.count(site.db)
        still_behind = None if work.rebuild.is_complete else rebuild.doubt(site)
    if still_behind:
        output.warn("The database is still behind. Rebuild again once every storage can be read.")
    for name in work.rebuild.unmarked:
        output.warn(f"Storage {name} is empty. If it is not mounted, mount it and rebuild again.")
    if not as_json:
        say(f"The catalogue has {counted(now, 'AIP')}. It had {before:,}.")
        if now > before and any(it.post_process for it in site.config.chains.values()):
            say("The next run repeats the post-processing of sources that are still there.")
    raise typer.Exit(int(bool(left)))


def _report(findings: Iterable["Finding"], as_json: bool) -> tuple[int, int, int, int]:
    """Counts the problems left, those that a repair may help with, offline copies and strays."""
    left = damaged = offline = strays = 0
    for it in findings:
        offline += (is_offline := it.problem == "offline")
        left += not (it.repaired or is_offline)
        damaged += it.is_damage and not it.repaired
        strays += it.problem == "stray"
        if as_json:
            output.emit(
                asdict(it) | {"file": it.file and as_text(it.file), "detail": as_text(it.detail)}
            )
        elif not is_offline or offline <= 3:
            parts = (it.file, it.aip and f"of {it.aip}", it.detail and f"({it.detail})")
            state = f"{it.problem}, repaired" if it.repaired else it.problem
            say(
                f"{state}: {it.storage} {' '.join(filter(None, parts))}",
                None if it.repaired or is_offline else "red",
            )
    return left, damaged, offline, strays
