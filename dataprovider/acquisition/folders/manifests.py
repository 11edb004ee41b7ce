"""Asks a chain's manifest plugins which files a folder must have, and compares them with it."""

import posixpath
from collections import defaultdict
from collections.abc import Iterator, Mapping

from dataprovider.acquisition.folders.inventory import Member
from dataprovider.content import checksums
from dataprovider.errors import Problem, cause
from dataprovider.names import composed, first_few, is_inner_path
from dataprovider.plugins.arguments import File, Listed, NotYet
from dataprovider.plugins.step import PluginFailure, Step


class Expectations:
    """What the manifests say about one folder.

    `files` are the files that the plugins may read. `present` are all the paths in the folder,
    including litter, because a manifest may list litter too.
    """

    def __init__(
        self, steps: list[Step], folder: File, files: Mapping[str, File], present: list[str]
    ) -> None:
        # The key is the file's path, with accents in the Unicode form that the folder uses.
        self.listed: dict[str, list[Listed]] = defaultdict(list)
        self.awaited: list[str] = []  # These are the manifests that have not arrived.
        self.faults: list[str] = []  # These are faults in the manifests themselves.
        self._exact = set(present)
        self._spellings = {composed(path): path for path in present if not path.isascii()}
        for step in steps:
            self._ask(step, folder, files)
        self.manifests = sorted({listed.manifest for own in self.listed.values() for listed in own})

    @property
    def are_whole(self) -> bool:
        """Returns whether the manifests list something, and none of them is missing or faulty."""
        return bool(self.listed) and not (self.awaited or self.faults)

    def algorithms_for(self, path: str) -> set[str]:
        return {listed.algorithm for listed in self.listed.get(path, ()) if listed.algorithm}

    def difference(self, path: str, member: Member) -> str | None:
        """Describes how a file differs from its manifests, or returns None if it matches them."""
        for listed in self.listed.get(path, ()):
            if listed.size not in (None, member.size):
                return f"has {member.size:,} bytes, but {listed.manifest} says {listed.size:,}"
            if (
                listed.algorithm
                and (actual := member.checksum_by(listed.algorithm)) != listed.checksum
            ):
                return (
                    f"has the {listed.algorithm} {actual}, "
                    f"but {listed.manifest} says {listed.checksum}"
                )
        return None

    def in_words(self, name: str, members: Mapping[str, Member]) -> str:
        """Returns a text that says what was checked, for the AIP's provenance."""
        every = [listed for own in self.listed.values() for listed in own]
        means = ["size"] if any(listed.size is not None for listed in every) else []
        means += sorted({listed.algorithm for listed in every if listed.algorithm})
        unlisted = sorted(members.keys() - self.listed.keys() - set(self.manifests))
        return (
            f"Checked {len(self.listed):,} of the {len(members):,} files of {name} against "
            f"{first_few(self.manifests)}, by {' and '.join(means) or 'name'}"
        ) + (f". Not listed there: {first_few(unlisted)}" if unlisted else "")

    def _ask(self, step: Step, folder: File, files: Mapping[str, File]) -> None:
        try:
            for listed in _answer(step, folder, files):
                self._add(listed)
        except NotYet as wait:
            self.awaited.append(str(wait))
        except Problem as problem:
            error = problem.__cause__ if isinstance(problem, PluginFailure) else problem
            if isinstance(error, OSError):
                # An I/O error is not the manifest's fault, and may be temporary.
                raise error from None
            self.faults.append(cause(error if isinstance(error, Problem) else problem).rstrip("."))

    def _add(self, listed: Listed) -> None:
        """Adds one item of a manifest. Raises Problem if its path or algorithm is not usable."""
        path = posixpath.normpath(listed.path)
        if not is_inner_path(path):
            raise Problem(
                f'{listed.manifest} lists "{listed.path[:200]}", which is not in the folder'
            )
        algorithm = checksums.any_algorithm_named(listed.algorithm or "MD5")
        if listed.checksum and not algorithm:
            raise Problem(f'{listed.manifest} uses "{listed.algorithm}", an unknown algorithm')
        if path not in self._exact:
            path = self._spellings.get(composed(path), path)
        checksum = (listed.checksum or "").strip().lower()
        known = Listed(
            path, listed.size, algorithm if checksum else None, checksum, listed.manifest
        )
        self.listed[path].append(known)


def _answer(step: Step, folder: File, files: Mapping[str, File]) -> Iterator[Listed]:
    """Yields the items that a manifest plugin lists, and fails the plugin for an invalid one."""
    with step.running(folder.location):
        for item in step(folder=folder, files=files):
            if not (isinstance(item, Listed) and isinstance(item.path, str)):
                raise step.failure(f"it gave {item!r:.50}, not a Listed with a path as text")
            yield item._replace(size=None if item.size is None else int(item.size))
