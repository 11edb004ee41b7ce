"""Reads files for their checksum, type and dimensions. Large ones are read in threads."""

from functools import partial

from dataprovider import batches
from dataprovider.acquisition.files import folder_reading
from dataprovider.acquisition.files.candidate import Candidate, Verdict, undecided
from dataprovider.acquisition.files.measuring import measure
from dataprovider.acquisition.workplace import Bench
from dataprovider.errors import Problem


def pass_over_unchanged(batch: list[Candidate], bench: Bench) -> None:
    """A file that was only touched must not be judged again: its marker may be long gone."""
    if batch[0].file.is_folder:
        folder_reading.pass_over_unchanged(batch, bench)
    else:
        _read_files([it for it in batch if it.acquired and it.acquired.size == it.file.size], bench)


def read(batch: list[Candidate], bench: Bench) -> None:
    (folder_reading.read if batch[0].file.is_folder else _read_files)(batch, bench)


def _read_files(batch: list[Candidate], bench: Bench) -> None:
    unread = [it for it in undecided(batch) if it.entry.checksum is None]
    batches.for_each(unread, partial(_read, bench), lambda it: it.entry.size >= batches.LARGE_FILE)


def _read(bench: Bench, candidate: Candidate) -> None:
    entry, acquired = candidate.entry, candidate.acquired
    try:
        measured = measure(candidate.file, bench.chain.files[entry.kind], ["MD5"], bench.stop)
    except (OSError, Problem) as error:
        candidate.fail(error)
        return
    if measured is None:
        candidate.look_again(bench.chain.settle)
        return
    entry.checksum, entry.mime_type = measured.checksums["MD5"], measured.mime_type
    entry.width, entry.height = measured.dimensions or (None, None)
    if acquired and acquired.checksum == entry.checksum:
        candidate.verdict = Verdict.SAME_BYTES
