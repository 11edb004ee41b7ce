"""The files that a package lists, and the tree that their paths make."""

from collections.abc import Iterator, Sequence

from dataprovider.formats import json, long_lists
from dataprovider.formats.faults import FieldPath
from dataprovider.formats.json import Json
from dataprovider.names import folders_above, is_inner_path

CONTENTS = ("properties", "contentInformations")
# This member is our own: REGARDS does not define it.
EMPTY_FOLDERS = ("properties", "miscInformation", "emptyFolders")


def contents_of(package: object) -> Sequence[Json]:
    return json.items(package, *CONTENTS)


def with_contents(package: Json, contents: Sequence[Json]) -> Json:
    return package | {"properties": package["properties"] | {"contentInformations": contents}}


def in_parts(package: Json) -> Iterator[tuple[int, Json]]:
    """Yields copies of a package that each list a slice of its files, with the slice's start.

    This lets a large package be validated in little memory. A small one is yielded whole.
    """
    if len(contents := contents_of(package)) <= long_lists.LONG:
        yield 0, package
        return
    for start in range(0, len(contents), long_lists.LONG):
        yield start, with_contents(package, contents[start : start + long_lists.LONG])


def path_of_object(data_object: Json) -> str:
    """Returns a file's path inside its product, which is its `filename` if it has no `path`."""
    return str(data_object.get("path") or data_object["filename"])


def empty_folders(package: object) -> list[str]:
    return list(filter(_is_a_path, json.items(package, *EMPTY_FOLDERS)))


def faults(package: object) -> Iterator[tuple[FieldPath, str]]:
    """Yields a fault for each path that cannot be in one tree with the others.

    The package need not have been validated: it may be any JSON value.
    """
    checksums: dict[str, str] = {}
    for index, entry in enumerate(contents_of(package)):
        if isinstance(path := json.member(entry, "dataObject", "path"), str):
            checksum = str(entry["dataObject"].get("checksum")).lower()
            if checksums.setdefault(path, checksum) != checksum:
                yield (*CONTENTS, index, "dataObject", "path"), f"two files have the path {path}."
    listed = json.items(package, *EMPTY_FOLDERS)
    if not (checksums or listed):
        return
    for index, path in enumerate(listed):
        if not _is_a_path(path):
            yield (*EMPTY_FOLDERS, index), "must be a path inside the product."
    empty = empty_folders(package)
    folders = {folder for path in (*checksums, *empty) for folder in folders_above(path)}
    for path in sorted(checksums.keys() & folders.union(empty)):
        yield CONTENTS, f"{path} is both a file and a folder."


def _is_a_path(value: object) -> bool:
    return isinstance(value, str) and is_inner_path(value)
