"""Looks through a folder, or through a spread part of a large one, and changes nothing in it."""

import os
import re
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import takewhile
from operator import eq
from pathlib import Path
from typing import NamedTuple, TypeVar

from dataprovider.config.chain import FileKind
from dataprovider.errors import BadInput, cause

T = TypeVar("T")

_MOST_FILES, _MOST_FOLDERS = 20_000, 3000
_MOST_FILES_OF_A_FOLDER, _MOST_SUBFOLDERS = 900, 100
_LITTER = FileKind.model_construct().ignored
_OF_OUR_OWN = re.compile(r"\.dataprovider-(storage|moved|state)")

# A file with such a name shows that its folder is one product. Each has the folder's manifest
# plugin, if there is one, and its description.
_SIGNS = (
    (r"manifest\.safe|xfdumanifest\.xml", "safe", "a SAFE manifest"),
    (r"bagit\.txt", "bagit", "the declaration of a bag"),
    (r"\.zgroup|\.zarray|zarr\.json", None, "a Zarr store"),
)
_CHECKSUM_LIST = re.compile(r"(md5|sha\d+)sums?(\.txt)?|checksums\.txt", re.IGNORECASE)


class ProductFolder(NamedTuple):
    path: str
    sign: str  # This says what each such folder holds, which shows that it is one product.
    manifest: str | None


@dataclass
class Sample:
    """Paths are those below `root`."""

    root: Path
    files: list[str] = field(default_factory=list)  # These lie in no product's folder.
    folders: list[ProductFolder] = field(default_factory=list)
    other_folders: list[str] = field(default_factory=list)
    left_out: list[tuple[str, str]] = field(default_factory=list)  # Each has its reason.
    is_partial: bool = False


def spread(items: Sequence[T], most: int) -> list[T]:
    """Returns at most so many of the items, evenly spread, with the first and the last."""
    if len(items) <= most:
        return list(items)
    return [items[number * (len(items) - 1) // max(most - 1, 1)] for number in range(most)]


def taken_from(root: Path) -> Sample:
    sample, waiting = Sample(root), deque([""])
    while waiting and len(sample.files) < _MOST_FILES and _count_folders(sample) < _MOST_FOLDERS:
        folder = waiting.popleft()
        try:
            waiting += _look_into(sample, folder)
        except OSError as error:
            if not folder:
                raise BadInput(
                    f"--from: it needs a folder that can be read. {cause(error)}"
                ) from None
            sample.left_out.append((folder, f"it cannot be read: {error.strerror}"))
    sample.is_partial |= bool(waiting)
    return sample


def _count_folders(sample: Sample) -> int:
    return len(sample.folders) + len(sample.other_folders)


def _look_into(sample: Sample, folder: str) -> list[str]:
    """Adds one folder to the sample, and returns the sub-folders that are to be looked into."""
    files, subfolders, others = list[str](), list[str](), list[str]()
    with os.scandir(sample.root / folder) as entries:
        for entry in entries:
            is_a_folder = entry.is_dir(follow_symlinks=False)
            (subfolders if is_a_folder else files if entry.is_file() else others).append(entry.name)
    if any(map(_OF_OUR_OWN.fullmatch, files)):
        sample.left_out.append((folder, "it is one of dataprovider's own folders"))
        return []
    if product := _as_a_product(folder, files, subfolders):
        if not folder:
            raise BadInput(
                f"--from: {sample.root} holds {product.sign}, and so is one product. Give the "
                "folder above it."
            )
        sample.folders.append(product)
        return []
    prefix = f"{folder}/" if folder else ""
    sample.other_folders += [folder] if folder else []
    sample.left_out += [(prefix + name, "it is no regular file") for name in others]

    def without_litter(names: list[str]) -> list[str]:
        litter = {name for name in names if _LITTER.match(name, name)}
        sample.left_out += [
            (prefix + it, "it is hidden, unfinished or litter") for it in sorted(litter)
        ]
        return sorted(name for name in names if name not in litter)

    files, subfolders = without_litter(files), without_litter(subfolders)
    some_files, some_folders = _some_runs_of(files), spread(subfolders, _MOST_SUBFOLDERS)
    sample.is_partial |= len(some_files) + len(some_folders) < len(files) + len(subfolders)
    sample.files += [prefix + name for name in some_files]
    return [prefix + name for name in some_folders]


def _some_runs_of(names: list[str]) -> list[str]:
    """Returns all of a few sorted names. Of many, it returns three runs, with no product cut."""
    if len(names) <= _MOST_FILES_OF_A_FOLDER:
        return names

    def boundary(at: int) -> int:
        """Returns the place nearby where two neighbours have the least in common."""
        if not 0 < at < len(names):
            return at
        near = range(max(at - 30, 1), min(at + 30, len(names)))
        return min(near, key=lambda own: sum(takewhile(bool, map(eq, names[own - 1], names[own]))))

    size = _MOST_FILES_OF_A_FOLDER // 3
    starts = (0, (len(names) - size) // 2, len(names) - size)
    runs = (names[boundary(start) : boundary(start + size)] for start in starts)
    return list(dict.fromkeys(name for run in runs for name in run))


def _as_a_product(folder: str, files: list[str], subfolders: list[str]) -> ProductFolder | None:
    for pattern, manifest, sign in _SIGNS:
        if any(map(re.compile(pattern).fullmatch, files)):
            return ProductFolder(folder, sign, manifest)
    name = folder.rpartition("/")[2]
    if not re.search(r"\d", name) or name.replace("-", "").isdecimal():
        return None  # It is a category or a date, and may hold many products.
    if any(map(_CHECKSUM_LIST.fullmatch, files)):
        return ProductFolder(folder, "a list of checksums", "checksums")
    own = [file for file in files if not _LITTER.match(file, file)]
    # What follows the folder's name must be no number, as it is if a station's days lie there.
    is_named_after_it = re.compile(rf"{re.escape(name)}(?!.*\d{{4}})").match
    if len(own) > 1 and not subfolders and all(map(is_named_after_it, own)):
        return ProductFolder(folder, "only files that are named after it", None)
    return None
