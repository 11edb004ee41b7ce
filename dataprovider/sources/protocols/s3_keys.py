"""Gives each S3 key a path that a file system can hold, and turns that back into the key.

Most keys are paths as they stand. But a key may hold `//`, `.` or `..`, may end in `/`, and may
also be the prefix of other keys. Such a part gets a tag:

    day//a.csv                      day/~folder/a.csv
    day/, if it has content         day/~object
    a.csv, beside a.csv/b           a~object.csv
"""

from os.path import splitext

_FOLDER, _OBJECT = "~folder", "~object"
_NO_NAMES = ("", ".", "..")


def folder_name(part: str) -> str:
    """Returns the name of the folder for one part of a key, with a tag if it needs one."""
    return part + _FOLDER if part in _NO_NAMES or part.endswith(_FOLDER) else part


def file_name(part: str, is_also_a_prefix: bool = False) -> str:
    """Returns the name of the file for the last part of a key, with a tag if it needs one."""
    stem, extension = splitext(part)
    needs_a_tag = is_also_a_prefix or part in _NO_NAMES or stem.endswith(_OBJECT)
    return stem + _OBJECT + extension if needs_a_tag else part


def path_of(key: str) -> str:
    """Returns the path for a key that is not also the prefix of other keys."""
    *folders, name = key.split("/")
    return "/".join(["", *map(folder_name, folders), file_name(name)])


def prefix_of(folder: str) -> str:
    """Returns the prefix of the keys in a folder. Unlike the path, it has no leading slash."""
    return "".join(f"{name.removesuffix(_FOLDER)}/" for name in folder.split("/")[1:])


def key_of(path: str) -> str:
    folder, _, name = path.rpartition("/")
    stem, extension = splitext(name)
    return prefix_of(folder) + stem.removesuffix(_OBJECT) + extension
