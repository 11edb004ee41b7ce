"""Sums a folder up as one item of a scan, so that it is compared, settled and named as one."""

import os
from collections.abc import Callable

from dataprovider.acquisition.sources.stray_names import Uploads
from dataprovider.acquisition.sources.tree import Tree
from dataprovider.config.chain import Chain
from dataprovider.content.checksums import fingerprint
from dataprovider.plugins.arguments import Folder


class WholeFolders:
    def __init__(self, chain: Chain, kind: str) -> None:
        settings = chain.files[kind]
        self.matches: Callable[[str, str], bool] = settings.patterns.match
        self._around = settings.folder_around
        self._uploads = Uploads(settings)
        manifests = chain.manifests_of(kind)
        self._judges = [(step.name, step.plugin.model_dump_json()) for step in manifests]
        declared = (name for step in manifests for name in step.declared("ignored_names"))
        self._endings = [name[1:] for name in declared if name.startswith("*.")]

    def concerned(self, root: str, path: str) -> list[str]:
        """The paths to look at after a change at this one, which may be a companion's."""
        if folder := self._around(root, path):
            return [folder]
        return [path, *(path.removesuffix(it) for it in self._endings if path.endswith(it))]

    def summed_up(self, location: str, root: str, tree: Tree, companions: list[int]) -> Folder:
        """`companions` are their change times."""
        own, every = tree.files.values(), tree.files | tree.litter
        # With these in the outline, a corrected checksum file or `manifest` has it judged again.
        parts = (sorted(every.items()), sorted(tree.folders), self._judges, companions)
        return Folder(
            location,
            root,
            size=sum(size for size, _, _ in own),
            mtime_ns=max((mtime for _, mtime, _ in own), default=0),
            ctime_ns=max([tree.changed_ns, *companions, *(it[2] for it in every.values())]),
            outline=fingerprint(repr(parts)),
            unfinished=next(filter(self._uploads.is_unfinished, tree.files), None),
            is_too_large=tree.is_too_large,
        )

    def companions_of(self, location: str) -> list[str]:
        """Where the files that list a folder's own may lie beside it."""
        stems = (location, os.path.splitext(location)[0])
        return [stem + ending for stem in stems for ending in self._endings]
