"""Limits which local files a SIP may make the ingest read, and reads those files."""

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
    """Checks the paths of one batch. It caches the real paths of folders, so make one per batch."""

    def __init__(self, config: Config) -> None:
        roots = [root for chain in config.chains.values() for root in chain.roots]
        self._roots = [str(root) for root in (*roots, *config.ingest.read_roots)]
        self._state_dir, self._work_dir = str(config.state_dir), str(config.work_dir)
        self._real = cache(os.path.realpath)
        self._is_allowed = cache(self._lies_in_a_root)

    def resolve(self, url: str, trusted: bool) -> tuple[str, os.stat_result | None]:
        """Returns the real path of a URL, and the file's status, which is None if `stat` fails.

        Raises Refusal if the URL is not a local file's, or if the file lies outside the allowed
        folders and the request is not `trusted`.
        """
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
            pass  # The error is reported later, when the file is read.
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
        # Try the likeliest root first, so that another chain's hung mount is not touched.
        roots = sorted(self._roots, key=lambda root: not is_within(folder, root))
        return any(is_within(real_folder, self._real(root)) for root in roots)


def read(real_path: str, stop: Stop) -> Iterator[bytes]:
    """Yields the bytes of a source file.

    An OSError is raised as a Refusal, so that the caller does not mistake it for an error of the
    storage that it is writing to.
    """
    try:
        # The path was checked with its links resolved. If it is a link, someone has swapped the
        # file since the check, so do not follow it.
        yield from checksums.file_chunks(real_path, stop, os.O_NOFOLLOW)
    except OSError as error:
        raise unreadable(real_path, error) from None


def unreadable(path: str, error: OSError) -> Refusal:
    if isinstance(error, FileNotFoundError | NotADirectoryError):
        return Refusal(Code.FILE_MISSING.says(f"{path} does not exist."))
    return Refusal(Code.FILE_UNREADABLE.says(f"{path}: {error.strerror}."))
