"""Tries guessed chains on a few products, with a dry run on a site of its own.

That site scans a temporary folder of links, so that the trial costs the same however large the
sample is.
"""

import os
import tempfile
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

from dataprovider.acquisition.reports.dry_run import DryRun
from dataprovider.batches import Stop
from dataprovider.commands.init.guesses import Guess
from dataprovider.commands.init.sample import spread
from dataprovider.config import loading
from dataprovider.formats import json
from dataprovider.oais import observed
from dataprovider.plugins.builtin.date_in_name import READ_AS
from dataprovider.service.site import open_site

_MOST_PRODUCTS = 40
_MOST_BYTES = 1024**3  # A dry run reads every byte, so no further product is tried beyond this.
EVERY_WAY = [{"plugin": "read_metadata", "allow_unknown": True}, "date_in_name"]


class Tried(NamedTuple):
    """What a run would make of one product."""

    product: str
    period: observed.Period | None = None
    has_a_place: bool = False
    is_dated_by_name: bool = False
    remark: str | None = None  # This says why it has no time, or would not be archived.
    is_archived: bool = False


def of(root: Path, guesses: list[Guess], stop: Stop) -> dict[str, list[Tried]]:
    """Returns the products that were tried, by the name of their chain."""
    with tempfile.TemporaryDirectory() as scratch:
        chains = {}
        for guess in guesses:
            _link_some(root, guess, links := Path(scratch, "links", guess.name))
            kinds = {key: kind | {"paths": [str(links)]} for key, kind in guess.files.items()}
            chains[guess.name] = guess.settings | {"files": kinds, "settle": 0, "sip": EVERY_WAY}
        settings = {"chains": chains, "ingest": {"read_roots": ["/"]}}
        text, path = (
            json.dumps(settings).decode().replace("${", "$${"),
            Path(scratch, "chains.yaml"),
        )
        with open_site(path, loading.parse(text, path), is_a_trial=True) as site:
            site.start_workers()
            return {name: _tried(DryRun(site, name, stop)) for name in chains}


def _link_some(root: Path, guess: Guess, links: Path) -> None:
    """Links the files of a few products below `links`. Each sort of product is among them."""
    by_sort = defaultdict(list)
    for own in guess.products.values():
        by_sort[frozenset(os.path.splitext(path)[1] for path in own)].append(own)
    sorts = spread(list(by_sort.values()), _MOST_PRODUCTS)
    chosen = [product for own in sorts for product in spread(own, _MOST_PRODUCTS // len(sorts))]
    links.mkdir(parents=True)
    size = 0
    for product in chosen if len(guess.products) > _MOST_PRODUCTS else guess.products.values():
        stems = {name for path in product for name in (path, os.path.splitext(path)[0])}
        companions = [path for path in guess.companions if os.path.splitext(path)[0] in stems]
        for file in (it for path in (*product, *companions) for it in _files_in(root / path)):
            (link := links / file.relative_to(root)).parent.mkdir(parents=True, exist_ok=True)
            if not link.is_symlink():
                link.symlink_to(file)
                size += file.stat().st_size
        if size > _MOST_BYTES:
            break


def _files_in(path: Path) -> list[Path]:
    return [file for file in (path, *path.rglob("*")) if file.is_file()]


def _tried(run: DryRun) -> list[Tried]:
    found = [
        Tried(file.product or os.path.basename(file.path), remark=f"{file.state}: {file.reason}")
        for file in run.files()
        if file.reason
    ]
    for draft in run.sips():
        if not draft.sip:
            found.append(Tried(draft.product, remark=f"it would fail: {draft.error}"))
            continue
        period, notes = observed.period_of(sip := json.loads(draft.sip)), observed.why_undated(sip)
        found.append(
            Tried(
                draft.product,
                period,
                has_a_place=bool(sip.get("geometry")),
                is_dated_by_name=READ_AS in notes,
                remark=None if period else f"no time: {notes}",
                is_archived=True,
            )
        )
    found += [Tried(name, remark=f"it would wait for {it}") for name, it in run.incomplete.items()]
    return sorted(found, key=lambda tried: tried.product)
