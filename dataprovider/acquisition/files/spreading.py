"""Has a batch of files examined here, or in parts by the workers."""

import math
from collections.abc import Callable
from functools import partial

from dataprovider import batches
from dataprovider.acquisition.files import fetching
from dataprovider.acquisition.files.candidate import Candidate, Verdict, undecided
from dataprovider.acquisition.files.entry import Entry
from dataprovider.acquisition.files.measuring import needs_native_readers
from dataprovider.acquisition.sources import Sources
from dataprovider.acquisition.workplace import HASHING, Bench, Workplace

_PARTS_FOR_EACH = 6  # worker, of slow work, so that none waits long for the last
_MUCH = 16 * batches.LARGE_FILE

Examine = Callable[[list[Candidate], Bench], None]
_Examined = tuple[Entry, Verdict | None, bool]


def spread(examine: Examine, batch: list[Candidate], place: Workplace, stop: batches.Stop) -> None:
    """What is on a server is downloaded first."""
    with fetching.spooled(batch, bench_of(place, batch[0].entry.chain, stop)):
        if left := undecided(batch):
            _spread(examine, left, place, stop)


def _spread(examine: Examine, batch: list[Candidate], place: Workplace, stop: batches.Stop) -> None:
    """Small files that only need hashing are done here: passing them on would cost more."""
    name, kind, workers = batch[0].entry.chain, batch[0].entry.kind, place.workers
    chain = place.config.chain(name)
    has_plugins = any(step.is_risky for step in chain.steps_for(kind))
    to_hash = sum(it.entry.size for it in batch if not it.hashed)
    may_be_slow = has_plugins or (len(batch) > 1 and to_hash >= _MUCH)
    if not (may_be_slow or needs_native_readers(chain.files[kind])):
        examine(batch, bench_of(place, name, stop))
        return
    size = math.ceil(len(batch) / (workers.size * (_PARTS_FOR_EACH if may_be_slow else 1)))
    parts = (batch[at : at + size] for at in range(0, len(batch), size))
    jobs = [partial(_job, examine, name, part) for part in parts]
    step = HASHING if to_hash >= len(batch) * batches.LARGE_FILE and not has_plugins else "read"
    results = (it for part in workers.run_all(jobs, step, name, stop) for it in part)
    for candidate, (entry, verdict, was_removed) in zip(batch, results, strict=True):
        candidate.entry, candidate.verdict = entry, verdict
        if candidate.acquired:
            candidate.acquired.removed = was_removed


def _job(
    examine: Examine, chain: str, batch: list[Candidate], place: Workplace, stop: batches.Stop
) -> list[_Examined]:
    examine(batch, bench_of(place, chain, stop))
    return [(it.entry, it.verdict, bool(it.acquired and it.acquired.removed)) for it in batch]


def bench_of(place: Workplace, chain: str, stop: batches.Stop) -> Bench:
    config = place.config
    sources = Sources(config, chain, stop)
    return Bench(place.db, config, place.archive, config.chain(chain), sources, stop)
