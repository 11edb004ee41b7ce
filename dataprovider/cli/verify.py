"""The command `verify`, and how its findings are shown."""

from collections.abc import Iterable
from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated

import typer

from dataprovider.cli import output, parameters
from dataprovider.cli.output import say
from dataprovider.cli.parameters import DEFAULT_CONFIG, AsJson, ConfigFile, example
from dataprovider.names import as_text, counted, size_text

if TYPE_CHECKING:
    from dataprovider.archive.copies import Finding

app = typer.Typer()


@app.command(epilog=example("verify --repair"))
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
    from dataprovider.archive.catalogue.search import Search
    from dataprovider.commands.verify import Verify

    with parameters.interruptible() as stop, parameters.opened(config) as site:
        site.require_ingest()
        site.start_workers()
        chosen = Search(provider_id, all_versions=True, owners=parameters.owners(site, owner))
        new = parameters.chosen(new_storage, site.config.storages, "a storage")
        work = Verify(site, chosen, repair, new, stop)
        done, total = work.verification, work.total
        with output.progress("verify") as update:

            def show_progress() -> None:
                update(done.aips, total, f"{done.aips:,} of {total:,} AIPs, {size_text(done.size)}")

            left, damaged, offline, strays = show_findings(work.findings(show_progress), as_json)
        work.finish()
    if not as_json:
        checked = f"Checked {counted(done.copies, 'stored file')} of {counted(done.aips, 'AIP')}"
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


def show_findings(findings: Iterable["Finding"], as_json: bool) -> tuple[int, int, int, int]:
    """Prints the findings, and returns four counts.

    They are the problems that are left, those of them that a repair may help with, the offline
    copies, and the stray files.
    """
    left = damaged = offline = strays = 0
    for finding in findings:
        offline += (is_offline := finding.problem == "offline")
        left += not (finding.repaired or is_offline)
        damaged += finding.is_damage and not finding.repaired
        strays += finding.problem == "stray"
        if as_json:
            output.emit(
                asdict(finding)
                | {
                    "file": finding.file and as_text(finding.file),
                    "detail": as_text(finding.detail),
                }
            )
        elif not is_offline or offline <= 3:
            parts = (
                finding.file,
                finding.aip and f"of {finding.aip}",
                finding.detail and f"({finding.detail})",
            )
            state = f"{finding.problem}, repaired" if finding.repaired else finding.problem
            say(
                f"{state}: {finding.storage} {' '.join(filter(None, parts))}",
                None if finding.repaired or is_offline else "red",
            )
    return left, damaged, offline, strays
