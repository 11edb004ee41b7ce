"""Reads files for their checksum, type and dimensions. Large ones are read in threads."""

import os
from functools import partial

from dataprovider import batches
from dataprovider.acquisition.files.candidate import Candidate, Verdict, undecided
from dataprovider.acquisition.states import FileState
from dataprovider.config.chain import Chain
from dataprovider.content import checksums, images, mime
from dataprovider.plugins.arguments import File


def pass_over_unchanged(batch: list[Candidate], chain: Chain, stop: batches.Stop) -> None:
    """A file that was only touched must not be judged again: its marker may be long gone."""
    read([it for it in batch if it.acquired and it.acquired.size == it.file.size], chain, stop)


def read(batch: list[Candidate], chain: Chain, stop: batches.Stop) -> None:
    unread = [it for it in undecided(batch) if it.entry.checksum is None]
    batches.for_each(
        unread, partial(_read, chain, stop), lambda it: it.entry.size >= batches.LARGE_FILE
    )


def _read(chain: Chain, stop: batches.Stop, candidate: Candidate) -> None:
    file, entry, acquired = candidate.file, candidate.entry, candidate.acquired
    kind = chain.files[entry.kind]
    try:
        descriptor, _ = checksums.open_regular(file.location)
        try:
            entry.checksum = checksums.checksum_of(
                checksums.chunks(partial(os.read, descriptor), stop)
            )
            entry.mime_type = kind.mime_type or _detected_type(descriptor)
            if images.may_be_image(entry.mime_type, kind.type):
                entry.width, entry.height = images.dimensions(file.open) or (None, None)
            after = File.of(file.location, file.root, os.fstat(descriptor))
        finally:
            os.close(descriptor)
    except OSError as error:
        candidate.fail(error)
        return
    if after.stamp != file.stamp:  # it changed while it was validated or read
        entry.checksum = None
        candidate.conclude(FileState.IN_PROGRESS, wait=max(chain.settle, 0.1))
    elif acquired and acquired.checksum == entry.checksum:
        candidate.verdict = Verdict.SAME_BYTES


def _detected_type(descriptor: int) -> str:
    os.lseek(descriptor, 0, os.SEEK_SET)
    return mime.detect(descriptor)
