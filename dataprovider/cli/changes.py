"""The dialogue of a command that changes a selection: its contents, a question, the outcomes."""

import sys
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any

import typer

from dataprovider.cli import output
from dataprovider.cli.output import say, warn
from dataprovider.cli.parameters import AsJson, Reason, argument
from dataprovider.clock import iso, parse_date
from dataprovider.errors import BadInput
from dataprovider.names import as_line, counted

if TYPE_CHECKING:
    from dataprovider.commands.change import Change, Outcome

AipNames = Annotated[list[str] | None, argument("AIP")]
_MOST_SHOWN = 20  # Beyond this many versions, only those that are refused get a line each.


@dataclass(frozen=True)
class Manner:
    """The options that all these commands take."""

    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only show what would change.")] = False
    reason: Reason = None
    yes: Annotated[bool, typer.Option("--yes", "-y", help="Do not ask.")] = False
    as_json: AsJson = False


def carry_out(change: "Change[Any]", manner: Manner, asks: bool) -> None:
    """Shows a change, asks, makes it, and exits with its status.

    If a single AIP was named and is refused, the status is that of the reason.
    """
    from dataprovider.commands.change import REFUSED

    with change.choosing():
        contents = change.worklist.contents()
        if change.is_resumed:
            left = counted(contents.versions, "version")
            warn(f"The same command was cut short. This finishes its work, with {left} to go.")
            warn("To choose the versions afresh, give it once more after this.")
        if asks:
            warn(f"Chosen: {contents.in_words()}")
        for remark in change.remarks():
            warn(remark)
        if manner.dry_run:
            refusal = _show(change, change.rehearsal(), contents.versions, manner)
            is_complete = True
        else:
            if asks and not manner.yes:
                is_one = contents.versions == 1
                _ask(
                    change,
                    contents.examples[0] if is_one else counted(contents.versions, "version"),
                )
            change.start(warn)
            refusal = _show(change, change.outcomes_with_their_work(), contents.versions, manner)
            is_complete = change.finish(warn)
            if change.has_only_refused:
                warn(f"Nothing was {change.participle}.")
    if refusal and refusal.problem and change.selection.is_one_aip:
        raise typer.Exit(refusal.problem.exit_status)
    raise typer.Exit(int(bool(change.tally[REFUSED]) or not is_complete))


def _ask(change: "Change[Any]", what: str) -> None:
    """Raises BadInput unless the answer is yes."""
    print(f"{as_line(change.question(what))} [y/N] ", end="", file=sys.stderr, flush=True)
    if sys.stdin.readline().strip().lower() not in ("y", "yes"):
        raise BadInput(f"Nothing was {change.participle}. Answer y, or give --yes.")


def _show(
    change: "Change[Any]", batches: Iterator[list["Outcome"]], total: int, manner: Manner
) -> "Outcome | None":
    """Prints the outcomes and the progress, and then the totals. Returns the last refusal."""
    refusal, kept_until, done = None, None, 0
    with output.progress(change.action) as update:
        update(0, total, "")
        for batch in batches:
            for outcome in batch:
                refusal = outcome if outcome.problem else refusal
                kept_until = kept_until or (outcome.more or {}).get("keptUntil")
                _show_one(change, outcome, manner, is_one_of_few=total <= _MOST_SHOWN)
            done = min(done + len(batch), total)
            update(done, total, f"{done:,} of {total:,} versions")
    if manner.as_json:
        return refusal
    if not change.selection.is_one_aip:
        totals = (f"{count:,} {_said(word, manner)}" for word, count in change.tally.items())
        say(f"Versions: {', '.join(totals) or 'none'}.", "red" if refusal else "green")
    if kept_until:
        until = iso(parse_date(kept_until), "seconds")
        say(f"Until {until}, `dataprovider undelete` brings back what was {change.participle}.")
    elif not manner.dry_run and change.tally.keys() & {"deleted", "purged", "expired"}:
        say("That cannot be undeleted.")
    return refusal


def _show_one(
    change: "Change[Any]", outcome: "Outcome", manner: Manner, is_one_of_few: bool
) -> None:
    word = _said(outcome.word, manner)
    if manner.as_json:
        output.emit(outcome.to_json(is_rehearsed=manner.dry_run) | {"outcome": word})
    if outcome.problem:
        warn(f"{outcome.name} is not {change.participle}: {outcome.problem}")
    elif is_one_of_few and not manner.as_json:
        detail = f": {outcome.detail}" if outcome.detail else "."
        say(f"{word.capitalize()} {outcome.name} ({outcome.record.urn}){detail}")
    for remark in outcome.warnings:
        warn(remark)


def _said(word: str, manner: Manner) -> str:
    return f"would be {word}" if manner.dry_run else word
