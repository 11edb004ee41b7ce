"""Proposes a chains.yaml: takes a sample, guesses its chains, tries them, and writes the text."""

import json
import math
import re
import statistics
import textwrap
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from dataprovider import clock
from dataprovider.batches import Stop
from dataprovider.commands.init import guesses, sample, trial
from dataprovider.commands.init.guesses import Guess
from dataprovider.commands.init.sample import Sample
from dataprovider.commands.init.trial import EVERY_WAY, Tried
from dataprovider.errors import BadInput
from dataprovider.formats.dates_in_names import Ambiguous, period_in
from dataprovider.names import as_line, as_text

_USUAL_PERIODS = {
    text: clock.parse_duration(text)
    for text in ("1m", "5m", "10m", "15m", "30m", "1h", "3h", "6h", "12h", "1d", "7d")
} | {"0 0 1 * *": 30.4 * clock.DAY, "0 0 1 1 *": 365 * clock.DAY}


class Proposal(NamedTuple):
    sample: Sample
    chains: list[Guess]
    tried: dict[str, list[Tried]]
    text: str  # This is the `chains:` of the file.


def propose(root: Path, home: Path, stop: Stop) -> Proposal:
    """Returns the chains for the files below `root`, for a chains.yaml in the folder `home`."""
    root, home = root.resolve(), home.resolve()
    if home.is_relative_to(root):
        raise BadInput(
            f"chains.yaml and the archive would lie inside {root}, which must stay as it is. "
            "Name another folder, as in: dataprovider init ../archive-site --from ."
        )
    if as_text(str(root)) != str(root):
        raise BadInput(f"--from: {as_text(str(root))} is not UTF-8, so chains.yaml cannot name it.")
    found = sample.taken_from(root)
    if not (chains := guesses.chains_for(found)):
        raise BadInput(f"--from: {root} has no file to go by. `dataprovider init` needs none.")
    found.left_out += guesses.left_out_by(chains, found)
    tried = trial.of(root, chains, stop)
    for guess in chains:
        _choose_the_plugins(guess, tried[guess.name], found.is_partial)
    path = str(root.relative_to(home) if root.is_relative_to(home) else root)
    lines = (line for guess in chains for line in _as_yaml(guess, path, tried[guess.name]))
    return Proposal(found, chains, tried, "\n".join(["chains:", *lines]))


def _choose_the_plugins(guess: Guess, tried: list[Tried], is_partial: bool) -> None:
    """Adds the plugins that give the products their times."""
    by_content = [it for it in tried if it.period and not it.is_dated_by_name]
    has_readers = bool(by_content) or any(it.has_a_place or not it.is_archived for it in tried)
    plugins: Sequence[object]
    if len(by_content) == len(tried) >= len(guess.products) and not is_partial:
        plugins, reason = ["read_metadata"], "Time and place are read from the files."
    elif has_readers or len(tried) < len(guess.products):
        plugins = EVERY_WAY
        reason = "Time and place are read from the files. Failing that, the time is the name's."
    else:
        plugins, reason = ["date_in_name"], "No reader finds a time, so it is taken from the name."
    guess.settings["sip"] = list(plugins)
    guess.reasons.append(reason)


def _likely_period(guess: Guess, tried: list[Tried]) -> str:
    """Returns the usual period that is nearest to the time between two products."""
    starts = set()
    for name in guess.products:
        with suppress(Ambiguous):
            if reading := period_in(name):
                starts.add(clock.parse_period(reading.start)[0])
    starts = starts or {own.period[0] for own in tried if own.period}
    if len(starts) < 2:
        return "1d"
    step = statistics.median_low(later - earlier for earlier, later in pairwise(sorted(starts)))
    return min(_USUAL_PERIODS, key=lambda text: abs(math.log(_USUAL_PERIODS[text] / step)))


def _as_yaml(guess: Guess, path: str, tried: list[Tried]) -> Iterator[str]:
    for reason in guess.reasons:
        yield from textwrap.wrap(
            as_line(reason), 100, initial_indent="  # ", subsequent_indent="  # "
        )
    yield f"  {_flow(guess.name)}:"
    yield "    files:"
    for key, kind in guess.files.items():
        yield f"      {_flow(key)}: {_flow({'paths': [path]} | kind)}"
    for key, value in (guess.settings | {"checksum": "SHA-256"}).items():
        yield f"    {key}: {_flow(value)}"
    expect = _flow({"every": _likely_period(guess, tried)})
    yield f"    # expect: {expect:25} # to have a missing product noticed"
    yield f"    # schedule: {'5m':23} # for `dataprovider serve`"
    yield ""


def _flow(value: object) -> str:
    """Writes a value as YAML on one line. Any text but a plain word is in quotes."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key}: {_flow(member)}" for key, member in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(_flow, value)) + "]"
    is_a_word = isinstance(value, str) and re.fullmatch(r"[A-Za-z][\w-]*|\d+[mhd]", value, re.ASCII)
    if is_a_word and str(value).lower() not in ("true", "false", "null"):
        return str(value)
    return json.dumps(value, ensure_ascii=False).replace("${", "$${")
