"""Prints the summary at the end of a run: what was done, each failure, and the next step."""

from typing import TYPE_CHECKING

from dataprovider.cli import output
from dataprovider.cli.output import say, short
from dataprovider.names import counted

if TYPE_CHECKING:
    from dataprovider.acquisition.causes import Cause
    from dataprovider.commands.run import Report


# For each count in a report, this gives the noun that is counted, the remark that follows the
# noun, and the command that shows more.
_REMARKS = {
    "incomplete": ("product", "with a mandatory file missing", "products --state ACQUIRING"),
    "held": ("product", "held for optional files or an answer", "products --sip-state SCHEDULED"),
    "ignored": ("product", "ignored by the versioning mode", "products --sip-state IGNORED"),
    "undecided": ("product", "awaiting a decision", "requests --state WAITING_VERSIONING_MODE"),
    "unanswered": ("product", "still unanswered by the ingest", "products --sip-state SUBMITTED"),
    "arriving": ("file", "still arriving", "files --state IN_PROGRESS"),
    "putOff": ("product", "archived, whose post-processing waits", "products --put-off"),
    "overdueFiles": (
        "file",
        "waiting for longer than `overdue_after`",
        "files --state IN_PROGRESS",
    ),
    "neverArchived": (
        "file",
        "overwritten or gone, and never archived",
        "files --state SUPERSEDED",
    ),
    "gaps": ("gap", "with no product", "gaps {chain}"),
    "late": ("file", "skipped as late", "files --state SKIPPED"),
    "tooOld": ("file", "older than the since-date", "since {chain}"),
    "leftOutOfFolders": ("item", "of litter or the like left out of folders", "explain PRODUCT"),
}


def show(report: "Report", command: str) -> None:
    shown, chain = report.to_json(), report.chain
    if command == "redescribe":
        done = f"{counted(shown['ingested'], 'new version')}, {report.failed:,} failed"
        say(
            f"{chain}: {counted(shown['seen'], 'product')} looked at, {done}",
            "red" if report.failed else "green",
        )
        if shown["ingested"] > shown["seen"]:
            say("  Some are in the session of an earlier command. `history` names a version's.")
        if shown["ingested"] and shown["seen"]:
            say(f"  This command's are in the session {report.session}")
    elif report.tally.scanned or report.products.sip_states or report.failed or report.was_stopped:
        say(
            f"{chain}: {counted(shown['scanned'], 'file')} scanned, "
            f"{shown['acquired']:,} acquired, "
            f"{counted(shown['ingested'], 'product')} ingested, {report.failed:,} failed",
            "red" if report.failed else "green",
        )
    elif command == "restart-errors":
        say(f"{chain}: nothing to restart")
    else:
        say(f"{chain}: nothing new among {counted(shown['seen'], 'file')}")
    show_causes(
        [*report.tally.causes.largest_first(), *report.products.causes.largest_first()], "  "
    )
    for key, (noun, remark, listing) in _REMARKS.items():
        if shown[key]:
            where = f"dataprovider {listing.format(chain=chain)}"
            say(f"  {counted(shown[key], noun)} {remark}: {where}")
    if shown["undated"]:
        undated = counted(shown["undated"], "product")
        say(f"  {undated} with no time: dataprovider products --undated", "yellow")
        show_undated(shown, " " * 4)
    if shown["leftOut"]:
        left_out = counted(shown["leftOut"], "file")
        say(f"  {left_out} that no chain takes, left out: dataprovider files --left-out")
        for path, reason in report.tally.first_left_out[:3]:
            say(f"    {short(path)}: {reason}")
    for hint in shown["hints"]:
        say(f"  {hint}", "yellow")
    for name in report.products.unanswered[:10]:
        say(f"  unanswered: {name}")
    if report.earlier_failures:
        earlier = counted(report.earlier_failures, "failure")
        say(f"  {earlier} from earlier runs: dataprovider status {chain}", "yellow")
    if report.was_stopped:
        say("  It was stopped. The next run goes on from here.", "yellow")
    elif report.tally.failed and command == "redescribe":
        say(
            f"Those stay as they were. Next: fix the cause, then `dataprovider redescribe {chain}`."
        )
    elif report.failed:
        say(f"Next: {_next_step(shown)}")


def show_undated(counts: output.Item, indent: str) -> None:
    for example in counts["firstUndated"]:
        say(f"{indent}{example['product']}: {example['reason']}")


def show_causes(causes: list["Cause"], indent: str, most: int = 30) -> None:
    """Prints failures grouped by cause, with examples. Beyond `most` causes, it only counts."""
    for cause in causes[:most]:
        if cause.count <= len(cause.examples):
            for subject, state, reason in cause.examples:
                say(f"{indent}{state} {short(subject)}: {reason}")
            continue
        first, more = cause.examples[0], cause.count - len(cause.examples)
        say(f"{indent}{cause.count:,} {first.state}, as {short(first.subject)}: {first.reason}")
        others = ", ".join(short(example.subject) for example in cause.examples[1:])
        say(f"{indent}  Also {others} and {more:,} more")
    if more := sum(cause.count for cause in causes[most:]):
        say(f"{indent}and {more:,} more: see `dataprovider products --failed` and `files --failed`")


def _next_step(shown: output.Item) -> str:
    """Returns advice: `run` if a scan can put every failure right, and else `restart-errors`."""
    needs_scan = all(
        failure["state"] == "NOT_SCHEDULED_INVALID"
        or failure["error"].startswith("cannot be scanned")
        for failure in shown["failures"]
    )
    command = "run" if needs_scan else "restart-errors"
    return f"fix the cause, then `dataprovider {command} {shown['chain']}`."
