"""Commands that bring a storage into use, and take one out: replicate and retire."""

from collections import Counter
from typing import Annotated

import typer

from dataprovider.cli import output, parameters
from dataprovider.cli.filters import AipFilters, with_option_groups
from dataprovider.cli.output import say
from dataprovider.cli.parameters import DEFAULT_CONFIG, AsJson, ConfigFile, argument, example
from dataprovider.errors import Problem
from dataprovider.names import as_text, counted

app = typer.Typer()
_MOST_SHOWN = 20


@app.command(epilog=example("replicate --to Cold --chain ocean"))
@with_option_groups
def replicate(
    to: Annotated[str, parameters.text_option("--to", "STORAGE", "The storage to copy to.")],
    filters: AipFilters,
    config: ConfigFile = DEFAULT_CONFIG,
    as_json: AsJson = False,
) -> None:
    """Add verified copies of AIPs in another storage."""
    from dataprovider.commands.replicate import Replicate

    done = failed = 0
    with parameters.interruptible() as stop, parameters.opened_without_plugins(config) as site:
        chosen = filters.search(site)
        (name,) = parameters.chosen([to], site.config.storages, "a storage")[:1]
        work = Replicate(site, chosen, name, stop)
        target = f"{filters.text} --to {name}".strip()
        with (
            parameters.recorded(site, "replicate", target) as result,
            output.progress("replicate") as update,
        ):
            for replica in work.replicas():
                problem = replica.problem and as_text(replica.problem)
                done, failed = done + (not problem), failed + bool(problem)
                result.count, result.outcome = done, f"{failed:,} failed" if failed else None
                if as_json:
                    output.emit({"aip": replica.record.urn, "storage": name, "problem": problem})
                elif problem and failed <= _MOST_SHOWN:
                    say(f"{replica.record.provider_id} V{replica.record.version}: {problem}", "red")
                update(done + failed, work.total, f"{done:,} of {work.total:,} AIPs")
        unwritten = work.finish()
    if work.was_retired:
        output.warn(f"{name} was retired, and is now in use again. Do not wipe it.")
    for reason in unwritten:
        output.warn(f"Some records are not written yet, and a later run will do that: {reason}")
    if not as_json:
        say(f"Copied {counted(done, 'AIP')} to {name}; {failed:,} failed.")
    raise typer.Exit(int(bool(failed or unwritten)))


@app.command(epilog=example("retire Local"))
def retire(
    storage: Annotated[str, argument("STORAGE")],
    config: ConfigFile = DEFAULT_CONFIG,
    as_json: AsJson = False,
) -> None:
    """Let go of a storage, once all that it holds is safe elsewhere."""
    from dataprovider.commands.retire import Retire

    with parameters.interruptible() as stop, parameters.opened_without_plugins(config) as site:
        site.require_ingest()
        known = dict.fromkeys([*site.config.storages, *site.storages.known()])
        (name,) = parameters.chosen([storage], known, "a storage")[:1]
        work = Retire(site, name, stop)
        total, obstacles = work.versions.total(), Counter[str]()
        with output.progress("retire") as update:
            for obstacle in work.obstacles():
                checked = work.versions.checked
                update(checked, total, f"{checked:,} of {total:,} AIPs")
                if obstacle is None:
                    continue
                obstacles["AIP" if obstacle.kind == "aip" else obstacle.kind] += 1
                if as_json:
                    subject = {"aip": None, obstacle.kind: obstacle.name}
                    output.emit(subject | {"storage": name, "problem": as_text(obstacle.reason)})
                elif obstacles.total() <= _MOST_SHOWN:
                    say(f"{obstacle.name}: {obstacle.reason}", "red")
        if obstacles:
            what = " and ".join(counted(count, kind) for kind, count in obstacles.items())
            raise Problem(f"{name} is not retired: it is needed by {what}.")
        with parameters.recorded(site, "retire", name) as result:
            work.carry_out()
            result.count = total
        if failed := work.end_failed_requests():
            output.warn(
                f"{counted(failed, 'failed request')} named {name}, and will not be stored there. "
                "Run `dataprovider restart-errors` for those of chains. Clients must send theirs "
                "again: see `dataprovider requests --state ERROR`."
            )
    if as_json:
        output.emit({"storage": name, "state": "RETIRED", "aips": total})
    else:
        step = " Take it out of chains.yaml." * (name in site.config.storages)
        say(f"{name} is retired, and nothing was removed from it.{step}")
