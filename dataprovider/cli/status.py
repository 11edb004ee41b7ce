"""The `status` command, which shows the state of the chains and of the site."""

import shlex

import typer

from dataprovider.cli import output, parameters, summary
from dataprovider.cli.output import counts, say, short
from dataprovider.cli.parameters import (
    DEFAULT_CONFIG,
    AsJson,
    ChainNames,
    ConfigFile,
    OfChain,
    example,
)
from dataprovider.clock import duration_text
from dataprovider.errors import Unavailable
from dataprovider.names import counted, size_text

app = typer.Typer()


@app.command(epilog=example("status ocean"))
def status(
    chains: ChainNames = None,
    chain: OfChain = None,
    config: ConfigFile = DEFAULT_CONFIG,
    as_json: AsJson = False,
) -> None:
    """Show counts by state, since-dates and the next run."""
    from dataprovider.acquisition.reports.status import causes
    from dataprovider.service import health, status

    with parameters.opened(config) as site:
        wanted = [site.chain_state(name).name for name in filter(None, [*(chains or ()), chain])]
        health.review_gaps(site)
        counting = status.Counting(site)
        found = [
            item
            for item in status.of_chains(site, counting)
            if not wanted or item["chain"] in wanted
        ]
        by_cause = {
            item["chain"]: causes(site.db, item["chain"])
            for item in found
            if item["failed"] and not as_json
        }
        whole = status.with_the_broker(
            status.of_site(site, counting), status.ask_the_broker(site.config)
        )
        whole["storages"] = status.probed(site, whole["storages"], patience=status.HUNG_AFTER)
        try:
            site.ownership.survey()
        except Unavailable as trouble:
            whole["storageError"] = str(trouble)
    if as_json:
        for item in found or [{"chain": None, "paths": [], "states": {}, "sipStates": {}}]:
            output.emit(item | whole)
    else:
        for item in found:
            _show_chain(item)
            summary.show_causes(by_cause.get(item["chain"], []), " " * 4, most=5)
            say()
        _show_site(whole)
    if troubles := [whole[key] for key in ("brokerError", "storageError") if whole[key]]:
        for text in troubles:
            output.warn(text)
        raise typer.Exit(3)


def _show_chain(chain: output.Item) -> None:
    marks = [key for key in ("running", "stopped", "paused", "watched") if chain[key]]
    if not chain["active"]:
        marks.append("inactive" if chain["configured"] else "no longer in chains.yaml")
    say(chain["chain"] + (f" ({', '.join(marks)})" if marks else ""), "cyan")
    left = ": work is left for the next run" * chain["workLeft"]
    say(f"  Health    {chain['health']}{left}", None if chain["healthy"] else "red")
    late = (chain["overdue"] - chain["overdueFiles"], chain["overdueFiles"])
    of_products, of_files = (f" ({count:,} overdue)" if count else "" for count in late)
    say(f"  Products  {counts(chain['states'])}{of_products}")
    say(f"  SIPs      {counts(chain['sipStates'])}")
    say(f"  Files     {counts(chain['fileStates'])}{of_files}")
    if chain["leftOut"]:
        say(f"  Left out  {counted(chain['leftOut'], 'file')}: see `files --left-out`", "yellow")
    is_watching = chain["watched"] and chain["active"] and not chain["paused"]
    unscheduled = "when a file comes" if is_watching else "on request"
    say(f"  Runs      last {chain['lastRun'] or 'never'}, next {chain['nextRun'] or unscheduled}")
    for path in chain["paths"]:
        date = path["since"] or "the beginning"
        say(f"  Since     {date}, for {path['kind']} in {short(path['path'])}")
    for problem in chain["problems"]:
        say(f"  Problem   {short(problem['path'])}: {problem['error']}", "red")
    if chain["keptForOthers"]:
        say(
            f"  Kept      the sources of {counted(chain['keptForOthers'], 'product')}, for another "
            "chain",
            "yellow",
        )
    if chain["putOff"]:
        waiting = counted(chain["putOff"], "product")
        say(f"  Put off   the post-processing of {waiting}: see `products --put-off`", "yellow")
    if chain["undated"]:
        say(
            f"  No time   {counted(chain['undated'], 'product')}: see `products --undated`",
            "yellow",
        )
        summary.show_undated(chain, " " * 12)
    if chain["gaps"]:
        say(f"  Gaps      {chain['gaps']:,} open: see `gaps {chain['chain']}`", "red")
    if chain["damaged"]:
        say(f"  Damaged   {counted(chain['damaged'], 'AIP')}: run `verify --repair`", "red")
    for storage, count in chain["lackingCopies"].items():
        command = shlex.join(["replicate", "--to", storage, "--chain", chain["chain"]])
        say(f"  Copies    {storage} lacks {counted(count, 'AIP')}: run `{command}`", "yellow")
    if chain["failed"]:
        say(f"  Failed    {chain['failed']:,}: see `products --failed` and `files --failed`", "red")


def _show_storage(storage: output.Item) -> None:
    facts = [counted(storage["aips"], "AIP"), size_text(storage["size"])]
    if storage["retired"]:
        facts = ["retired"]
    elif storage["auditEvery"]:
        facts.append(
            f"{storage['checkedInPeriod']:,} checked within {duration_text(storage['auditEvery'])}"
        )
    facts += [f"{storage['offline']:,} offline"] if storage["offline"] else []
    facts += [f"{counted(storage['damaged'], 'file')} damaged"] if storage["damaged"] else []
    say(
        f"Storage     {storage['storage']}: {', '.join(facts)}",
        "red" if storage["damaged"] else None,
    )
    trouble = storage["unavailable"] or storage["error"]
    for text, colour in ((trouble, "red"), (storage["auditBehind"], "yellow")):
        if text:
            say(f"            {text}", colour)


def _show_site(site: output.Item) -> None:
    say(f"Requests    {counts(site['requests'])}")
    for storage in site["storages"]:
        _show_storage(storage)
    if site["keptDeleted"]:
        kept = f"{counted(site['keptDeleted'], 'version')}, {size_text(site['keptDeletedSize'])}"
        say(f"Deleted     {kept}, kept for `undelete`")
    for rule in site["retention"]:
        say(f"Retention   {rule['collection']}: {rule['rule']}")
        if rule["waits"]:
            say(f"            {rule['waits']}", "yellow")
    if warning := site["unreadableReleaseDates"]["warning"]:
        say(f"Embargo     {warning}", "yellow")
    for queue in site["notices"]:
        dropped = f", {queue['dropped']:,} given up" if queue["dropped"] else ""
        why = f": {queue['error']}" if queue["error"] else ""
        say(
            f"Notices     {queue['waiting']:,} waiting{dropped} for {queue['recipient']}{why}",
            "red" if why or dropped else None,
        )
    if site["outbox"]:
        say(f"Outbox      {counted(site['outbox'], 'request')} not yet taken")
    if site["deadLetters"]:
        say(f"Unreadable  {counted(site['deadLetters'], 'dead letter')}", "red")
    if site["removalsHeldUp"]:
        say(
            f"To remove   {counted(site['removalsHeldUp'], 'stored file')}. {site['removalError']}",
            "yellow",
        )
    for call in site["allLongCalls"]:
        what = f"{call['plugin']} on {short(call['subject'])}, for {duration_text(call['seconds'])}"
        advice = f". `dataprovider stop {call['chain']}` ends it" if call["chain"] else ""
        say(f"Long call   {what}{advice}", "yellow")
    for service in site["services"]:
        say(
            f"Service     alive: process {service['pid']} on {service['host']}, "
            f"as {', '.join(service['roles'])}"
        )
    if not site["services"]:
        say("Service     not running")
