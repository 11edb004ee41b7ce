"""The limits on what a SIP may read."""

import os
import stat
from collections.abc import Iterator
from functools import cache

from dataprovider.archive.errors import Code, Refusal
from dataprovider.batches import Stop
from dataprovider.config.settings import Config
from dataprovider.content import checksums
from dataprovider.names import is_within, path_of


class ReadLimits:
    """Made for one batch, during which it remembers where folders lead."""

    def __init__(self, config: Config) -> None:
        roots = [root for chain in config.chains.values() for root in chain.roots]
        self._roots = [str(root) for root in (*roots, *config.ingest.read_roots)]
        self._state_dir, self._work_dir = str(config.state_dir), str(config.work_dir)
        self._real = cache(os.path.realpath)
        self._is_allowed = cache(self._lies_in_a_root)

    def resolve(self, url: str, trusted: bool) -> tuple[str, os.stat_result | None]:
        """The real path of a URL that may be read, and what is there if anything."""
        if (path := path_of(url)) is None:
            raise Refusal(
                Code.UNSUPPORTED_URL.says(
                    f"{url} cannot be copied: only file: URLs with an absolute path can. "
                    "Give it a `storage` to record it as a reference."
                )
            )
        folder, _, name = path.rpartition("/")
        real_folder = self._real(folder or "/")
        real, status = f"{real_folder.rstrip('/')}/{name}", None
        try:
            status = os.lstat(real)
            if not stat.S_ISREG(status.st_mode):
                real, status = os.path.realpath(real), None
                real_folder = os.path.dirname(real)
                status = os.stat(real)
        except OSError:
            pass  # reading it will say why
        if not trusted and not self._is_allowed(folder, real_folder):
            raise Refusal(
                Code.PATH_NOT_ALLOWED.says(
                    f"{path} does not lie, links followed, in a scan path, the work folder or "
                    "ingest.read_roots."
                )
            )
        return real, status

    def _lies_in_a_root(self, folder: str, real_folder: str) -> bool:
        if is_within(real_folder, self._real(self._state_dir)):
            return is_within(real_folder, self._real(self._work_dir))
        # The likeliest root first, so that another chain's hung mount is not touched.
        roots = sorted(self._roots, key=lambda root: not is_within(folder, root))
        return any(is_within(real_folder, self._real(root)) for root in roots)


def read(real_path: str, stop: Stop) -> Iterator[bytes]:
    """A source's bytes. Its errors are Refusals, so that they are not taken for a storage's."""
    try:
        # The path was resolved and checked, so a link that is there now was put there since.
        yield from checksums.file_chunks(real_path, stop, os.O_NOFOLLOW)
    except OSError as error:
        raise unreadable(real_path, error) from None


def unreadable(path: str, error: OSError) -> Refusal:
    if isinstance(error, FileNotFoundError | NotADirectoryError):
        return Refusal(Code.FILE_MISSING.says(f"{path} does not exist."))
    return Refusal(Code.FILE_UNREADABLE.says(f"{path}: {error.strerror}."))
