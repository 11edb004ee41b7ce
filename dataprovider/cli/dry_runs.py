"""Prints the results of `run --dry-run` and `redescribe --dry-run`."""

from collections import Counter
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING

from dataprovider.cli import output
from dataprovider.cli.output import say, short
from dataprovider.names import as_text, counted

if TYPE_CHECKING:
    from dataprovider.acquisition.reports.dry_run import DryRun
    from dataprovider.acquisition.submission.drafts import Draft

_MOST_IN_JSON = 100
_NOTHING_CHANGED = "This was a dry run: nothing has changed."


def of_a_run(chain: str, run: "DryRun", as_json: bool) -> int:
    """Prints what a run of the chain would do. Returns how many files and products would fail."""
    states: Counter[str] = Counter()

    def items() -> Iterator[output.Item]:
        for file in run.files():
            states[file.state] += 1
            path = as_text(file.path) if as_json else short(file.path)
            error = file.reason and as_text(file.reason)
            yield {
                "path": path,
                "kind": file.kind,
                "state": file.state,
                "product": file.product,
                "error": error,
            }

    if as_json:
        files = [item for number, item in enumerate(items()) if number < _MOST_IN_JSON]
    else:
        columns = {"FILE": "path", "KIND": "kind", "STATE": "state", "PRODUCT": "product"}
        output.table(items(), columns | {"REASON": "error"})
    products, counts = _drafts(run.sips(), as_json)
    failed = states["INVALID"] + states["ERROR"] + counts["failed"]
    if as_json:
        done = {"scanned": states.total(), "failed": failed, "incomplete": len(run.incomplete)}
        output.emit(_report(chain) | done | {"files": files, "products": products})
        return failed
    for name, missing in run.incomplete.items():
        say(f"{name}: no SIP yet, missing {missing}", "yellow")
    for hint in run.hints:
        say(hint, "yellow")
    would = f"{counted(states['VALID'], 'file')} would be read, {failed:,} would fail"
    say(f"{chain}: {would}. {_NOTHING_CHANGED}")
    return failed


def of_redescribing(chain: str, drafts: Iterable["Draft"], as_json: bool) -> int:
    """Prints what redescribing would change. Returns how many products would fail."""
    products, counts = _drafts(drafts, as_json)
    if as_json:
        done = {"seen": counts.total(), "changed": counts["made"], "failed": counts["failed"]}
        output.emit(_report(chain) | done | {"products": products})
    else:
        would = f"{counts['made']:,} would get a new version, {counts['failed']:,} would fail"
        say(f"{chain}: of {counted(counts.total(), 'product')}, {would}. {_NOTHING_CHANGED}")
    return counts["failed"]


def _report(chain: str) -> output.Item:
    """Returns the members that every dry run's JSON report starts with."""
    return {
        "chain": chain,
        "session": None,
        "dryRun": True,
        "scanned": 0,
        "acquired": 0,
        "ingested": 0,
    }


def _drafts(drafts: Iterable["Draft"], as_json: bool) -> tuple[list[output.Item], Counter[str]]:
    """Prints each draft SIP or its error, or with `as_json` collects them instead.

    Returns the collected drafts, and the counts of all drafts by outcome: made, failed or same. At
    most `_MOST_IN_JSON` are collected of those that were made, and as many of those that failed.
    """
    from dataprovider.formats import json

    first, counts = [], Counter[str]()
    for draft in drafts:
        counts[outcome := "failed" if draft.error else "made" if draft.sip else "same"] += 1
        sip, error = draft.sip and json.loads(draft.sip), draft.error and as_text(draft.error)
        if as_json and outcome != "same" and counts[outcome] <= _MOST_IN_JSON:
            first.append({"name": draft.product, "sip": sip, "error": error})
        elif error and not as_json:
            say(f"{draft.product}: {error}", "red")
        elif sip and not as_json:
            say(draft.product, "cyan")
            for key, value in (_values(sip) or {"(values)": "none"}).items():
                text = value if isinstance(value, str) else json.dumps(value).decode()
                say(f"  {key}: {text[:200]}")
    return first, counts


def _values(sip: output.Item) -> output.Item:
    """Returns a SIP's descriptive values, with its footprint, tags and notes if it has any."""
    from dataprovider.formats import json
    from dataprovider.oais import geometry, observed

    pdi = json.member(sip, "properties", "pdi")
    rest = {
        "(footprint)": not any(geometry.faults(sip)) and geometry.extent(sip),
        "(tags)": json.member(pdi, "contextInformation", "tags"),
        "(notes)": " ".join(
            event["comment"] for event in json.items(pdi, "provenanceInformation", "history")
        ),
    }
    return observed.values_of(sip) | {key: value for key, value in rest.items() if value}
