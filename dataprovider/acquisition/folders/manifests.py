"""Asks a chain's manifest plugins what a folder must hold, and compares that with what it does."""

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
    """`present` are all the paths in the folder: a manifest may list litter too."""

    def __init__(
        self, steps: list[Step], folder: File, files: Mapping[str, File], present: list[str]
    ) -> None:
        self.listed: dict[str, list[Listed]] = defaultdict(list)  # by path, as the folder spells it
        self.awaited: list[str] = []  # manifests that have not come
        self.faults: list[str] = []  # of the manifests themselves
        self._exact = set(present)
        self._spellings = {composed(path): path for path in present if not path.isascii()}
        for step in steps:
            self._ask(step, folder, files)
        self.manifests = sorted({it.manifest for own in self.listed.values() for it in own})

    @property
    def are_whole(self) -> bool:
        return bool(self.listed) and not (self.awaited or self.faults)

    def algorithms_for(self, path: str) -> set[str]:
        return {it.algorithm for it in self.listed.get(path, ()) if it.algorithm}

    def difference(self, path: str, member: Member) -> str | None:
        for it in self.listed.get(path, ()):
            if it.size not in (None, member.size):
                return f"has {member.size:,} bytes, but {it.manifest} says {it.size:,}"
            if it.algorithm and (actual := member.checksum_by(it.algorithm)) != it.checksum:
                return f"has the {it.algorithm} {actual}, but {it.manifest} says {it.checksum}"
        return None

    def in_words(self, name: str, members: Mapping[str, Member]) -> str:
        """What was checked, for the AIP's history."""
        every = [it for own in self.listed.values() for it in own]
        means = ["size"] if any(it.size is not None for it in every) else []
        means += sorted({it.algorithm for it in every if it.algorithm})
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
                raise error from None  # no fault of the manifest's, and it may pass
            self.faults.append(cause(error if isinstance(error, Problem) else problem).rstrip("."))

    def _add(self, listed: Listed) -> None:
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
    with step.running(folder.location):
        for item in step(folder=folder, files=files):
            if not (isinstance(item, Listed) and isinstance(item.path, str)):
                raise step.failure(f"it gave {item!r:.50}, not a Listed with a path as text")
            yield item._replace(size=None if item.size is None else int(item.size))
