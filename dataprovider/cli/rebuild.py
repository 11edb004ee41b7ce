"""The command `rebuild`. `commands/rebuild.py` does its work."""

from typing import Annotated

import typer

from dataprovider.cli import output, parameters
from dataprovider.cli.output import say
from dataprovider.cli.parameters import DEFAULT_CONFIG, AsJson, ConfigFile, example
from dataprovider.cli.verify import show_findings
from dataprovider.names import counted

app = typer.Typer()


@app.command(epilog=example("rebuild --new-storage Cold"))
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
        work, before = rebuild.SiteRebuild(site, stop), catalogue.count(site.db)
        target = ", ".join(["the database", *(f"--new-storage {it}" for it in new_storage or ())])
        with (
            parameters.recorded(site, "rebuild", target + ", --take-over" * take_over) as result,
            output.progress("rebuild") as update,
        ):
            findings = work.findings(lambda: update(0, None, f"{work.rebuild.read:,} records"))
            left = show_findings(findings, as_json).left
            result.count = now = catalogue.count(site.db)
            result.outcome = f"{counted(left, 'problem')} left" if left else None
        still_behind = None if work.rebuild.is_complete else site.doubt()
    if still_behind:
        output.warn("The database is still behind. Rebuild again once every storage can be read.")
    for name in work.rebuild.never_used:
        output.warn(f"Storage {name} is empty. If it is not mounted, mount it and rebuild again.")
    if not as_json:
        say(f"The catalogue has {counted(now, 'AIP')}. It had {before:,}.")
        if now > before and any(chain.post_process for chain in site.config.chains.values()):
            say("The next run repeats the post-processing of sources that are still there.")
    raise typer.Exit(int(bool(left)))
