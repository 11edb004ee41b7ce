"""The command `verify`, and how its findings are shown."""

from collections.abc import Iterable
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Annotated

import typer

from dataprovider.cli import output, parameters
from dataprovider.cli.output import say
from dataprovider.cli.parameters import DEFAULT_CONFIG, AsJson, ConfigFile, example
from dataprovider.names import as_text, counted, first_few, size_text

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
        target = first_few(list(filter(None, [provider_id, owner]))) or "everything"
        with (
            parameters.recorded(site, "verify", target + ", with --repair" * repair) as result,
            output.progress("verify") as update,
        ):

            def show_progress() -> None:
                update(done.aips, total, f"{done.aips:,} of {total:,} AIPs, {size_text(done.size)}")

            found = show_findings(work.findings(show_progress), as_json)
            result.count, result.outcome = done.aips, found.in_words()
        work.finish()
    if not as_json:
        checked = f"Checked {counted(done.copies, 'stored file')} of {counted(done.aips, 'AIP')}"
        verdict = f"{counted(found.left, 'problem')} left" if found.left else "all intact"
        say(f"{checked}: {verdict}.")
        if found.offline:
            offline = counted(found.offline, "stored file")
            say(f"Not checked, as they are offline: {offline}.", "yellow")
        if found.damaged and repair:
            say("A repair needs an intact copy or source, and a path that can be written to.")
            say("Put a lost file back from a backup, or give its version up: `delete --purge URN`.")
        elif found.damaged:
            say("Next: `dataprovider verify --repair`. It never removes a stray file.")
        elif found.strays and repair:
            say("What is left is not for a repair to change. A stray file is yours to move away.")
    raise typer.Exit(int(bool(found.left)))


@dataclass
class FindingCounts:
    left: int = 0  # These problems remain.
    damaged: int = 0  # A repair may help with this many of them.
    strays: int = 0
    repaired: int = 0
    offline: int = 0

    def in_words(self) -> str:
        parts = (
            f"{counted(self.left, 'problem')} left" if self.left else "all intact",
            self.repaired and f"{self.repaired:,} repaired",
            self.offline and f"{self.offline:,} offline and not checked",
        )
        return ", ".join(part for part in parts if part)


def show_findings(findings: Iterable["Finding"], as_json: bool) -> FindingCounts:
    """Prints the findings, and counts them."""
    counts = FindingCounts()
    for finding in findings:
        counts.offline += (is_offline := finding.problem == "offline")
        counts.left += not (finding.repaired or is_offline)
        counts.damaged += finding.is_damage and not finding.repaired
        counts.strays += finding.problem == "stray"
        counts.repaired += finding.repaired
        if as_json:
            output.emit(
                asdict(finding)
                | {
                    "file": finding.file and as_text(finding.file),
                    "detail": as_text(finding.detail),
                }
            )
        elif not is_offline or counts.offline <= 3:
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
    return counts
