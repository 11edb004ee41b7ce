"""Sums up a folder as one item of a scan, so that it is compared, settles and is named as one.

The item's "outline" is a fingerprint of the names, sizes and times of everything in the folder.
"""

import errno
import os
from collections.abc import Callable

from dataprovider.acquisition.folders.stray_names import Uploads
from dataprovider.acquisition.folders.tree import Tree, look_into
from dataprovider.acquisition.scan.own_places import OwnPlaces
from dataprovider.batches import Stop
from dataprovider.config.settings import Config
from dataprovider.content.checksums import fingerprint
from dataprovider.plugins.arguments import Folder
from dataprovider.sources.source import Item, Sort, Source


class WholeFolders:
    """Finds and sums up the folders that one kind takes whole from one scan path."""

    def __init__(self, config: Config, name: str, kind: str, root: str) -> None:
        chain = config.chain(name)
        self._is_a_receipt = OwnPlaces(config, name, root).is_a_receipt
        settings = chain.files[kind]
        self.matches: Callable[[str, str], bool] = settings.patterns.match
        self._around = settings.folder_around
        self._uploads = Uploads(settings)
        manifests = chain.manifests_of(kind)
        self._judges = [(step.name, step.plugin.model_dump_json()) for step in manifests]
        declared = (name for step in manifests for name in step.declared("ignored_names"))
        self._endings = [name[1:] for name in declared if name.startswith("*.")]
        self.has_companions = bool(self._endings)

    def concerned(self, root: str, path: str) -> list[str]:
        """Returns the paths to look at after a change at `path`.

        For a path inside a folder that is taken whole, that is the folder. Otherwise it is the path
        itself and, if the path is named like a companion, the folder that it would belong to.
        """
        if folder := self._around(root, path):
            return [folder]
        return [
            path,
            *(path.removesuffix(ending) for ending in self._endings if path.endswith(ending)),
        ]

    def folder_at(self, source: Source, location: str, stop: Stop) -> tuple[Folder, Tree]:
        """Does the same as `look_at`, but raises OSError if the folder has no file in it."""
        folder, tree = self.look_at(source, location, stop)
        if not (tree.files or tree.is_too_large):
            raise FileNotFoundError(errno.ENOENT, "No file is in it", location)
        return folder, tree

    def look_at(
        self, source: Source, location: str, stop: Stop, beside: dict[str, Item] | None = None
    ) -> tuple[Folder, Tree]:
        """Returns a folder as one item, and the listing of everything in it.

        `beside` is the listing of the parent folder, by path, if the caller has it already.
        """
        tree = look_into(source, location, stop, self._is_a_receipt)
        wanted = self._companions_of(location)
        beside = source.as_listed(wanted) if beside is None else beside
        found = (beside[path] for path in wanted if path in beside)
        companions = [item.ctime_ns for item in found if item.sort == Sort.FILE]
        return self._summed_up(location, source.root, tree, companions), tree

    def _summed_up(self, location: str, root: str, tree: Tree, companions: list[int]) -> Folder:
        """Returns the item for a folder. `companions` are the change times of its companions."""
        own, every = tree.files.values(), tree.files | tree.litter
        # The outline includes the manifest plugins' settings and the companions' times. The folder
        # is then checked again if a checksum file or the chain's `manifest` is corrected.
        parts = (sorted(every.items()), sorted(tree.folders), self._judges, companions)
        return Folder(
            location,
            root,
            size=sum(size for size, _, _ in own),
            mtime_ns=max((mtime for _, mtime, _ in own), default=0),
            ctime_ns=max([tree.changed_ns, *companions, *(stamp[2] for stamp in every.values())]),
            outline=fingerprint(repr(parts)),
            unfinished=next(filter(self._uploads.is_unfinished, tree.files), None),
            is_too_large=tree.is_too_large,
        )

    def _companions_of(self, location: str) -> list[str]:
        """Returns the paths beside a folder at which a manifest of its files may lie."""
        stems = (location, os.path.splitext(location)[0])
        return [stem + ending for stem in stems for ending in self._endings]
