"""Commands that come before a run: check, plugins and import-regards."""

import json
import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import Annotated

import typer

from dataprovider.cli import output, parameters
from dataprovider.cli.parameters import DEFAULT_CONFIG, AsJson, ConfigFile, argument, example
from dataprovider.errors import BadInput

app = typer.Typer()


@app.command(epilog=example("check --notify"))
def check(
    notify: Annotated[
        bool, typer.Option("--notify", help="Send a trial notice to each recipient.")
    ] = False,
    config: ConfigFile = DEFAULT_CONFIG,
    as_json: AsJson = False,
) -> None:
    """Check the file, folders, database and broker."""
    from dataprovider.commands import check

    with parameters.opened(config, is_a_trial=True) as site:
        reading = site.config.reading
        if reading.plugin_faults:
            raise BadInput("\n".join(reading.plugin_faults))
        for warning in reading.warnings:
            output.warn(f"Warning: {warning}")
        names = [name for name in site.config.chains if name not in reading.missing_secrets]
        chains = [check.of_chain(site.config, name) for name in names]
        storage_problems = [*check.storage_problems(site), *check.lost_storages(site)]
        for chain in chains:
            (output.emit if as_json else _show_checked)(chain)
        if not as_json:
            for line in check.what_is_public(site):
                output.say(line)
        for warning in check.access_warnings(site):
            output.warn(f"Warning: {warning}")
        for text in storage_problems or check.storage_remarks(site):
            output.warn(text)
        if notify and not site.config.notify:
            raise BadInput("--notify: chains.yaml has no `notify`, so there is no one to tell.")
        if outlines := site.config.web.outlines:
            from dataprovider.web.dashboard.catalogue import maps

            maps.outlines_in(outlines)
        unreached = 0
        for number, (name, problem) in enumerate(check.notice_problems(site, notify)):
            label = f"notify[{number}], {name}"
            unreached += bool(problem)
            if problem:
                output.warn(f"Notices cannot go to {label}: {problem}.")
            elif notify and not as_json:
                output.say(f"Sent a trial to {label}.")
        site.ownership.survey()
        check.check_broker(site.config)
    if faults := [fault for own in reading.missing_secrets.values() for fault in own]:
        raise BadInput("\n".join(faults))
    if unreached or storage_problems or any(chain["problems"] for chain in chains):
        raise typer.Exit(1)
    if not as_json:
        output.say(f"{config} is in order.", "green")


def _show_checked(chain: output.Item) -> None:
    when = [f"next runs {', '.join(chain['nextRuns'])}"] if chain["nextRuns"] else []
    when += ["watched"] if chain["watch"] else []
    output.say(
        f"{chain['chain']}: {'; '.join(when) or 'manual' if chain['active'] else 'inactive'}"
    )
    for problem in chain["problems"]:
        output.say(f"  {problem}", "red")
    for warning in chain["warnings"]:
        output.say(f"  Warning: {warning}", "yellow")


@app.command(epilog=example("plugins --json"))
def plugins(config: ConfigFile = DEFAULT_CONFIG, as_json: AsJson = False) -> None:
    """List the plugins and their options."""
    from dataprovider.plugins.registry import Registry
    from dataprovider.plugins.site_files import plugin_files

    with redirect_stdout(sys.stderr):
        registry = Registry(plugin_files(config.absolute().parent))
    for plugin in registry.descriptions():
        if as_json:
            output.emit(plugin)
            continue
        output.say(f"{plugin['name']} ({', '.join(plugin['hooks'])}; {plugin['origin']})", "cyan")
        output.say(f"  {plugin['summary']}")
        for name, option in plugin["options"].items():
            output.say(
                f"    {name}: {'required' if option['required'] else json.dumps(option['default'])}"
            )
    if registry.faults:
        raise BadInput("\n".join(registry.faults))


@app.command("import-regards", epilog=example("import-regards export.json > chains.yaml"))
def import_regards(
    export: Annotated[Path, argument("FILE")], config: ConfigFile = DEFAULT_CONFIG
) -> None:
    """Print a chains.yaml for a REGARDS export."""
    from dataprovider.config.regards.conversion import convert

    text, notes = convert(export)
    output.as_it_is(text)
    for note in notes:
        output.warn(note)
