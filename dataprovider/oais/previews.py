"""Tells which of a package's files can serve as its preview."""

import re

from dataprovider.formats.json import Json
from dataprovider.oais import file_tree

# These data types are meant as previews. The most suitable comes first.
_TYPES = ("QUICKLOOK_SD", "THUMBNAIL", "QUICKLOOK_MD", "QUICKLOOK_HD")
_IMAGES = (".png", ".jpg", ".jpeg", ".gif", ".webp")
_NAMES = [re.compile(words) for words in ("quick.?look|browse|thumb", r"preview|(?<![a-z])ql")]


def rank_of(content: Json) -> int | None:
    """Returns 1 for the best sort of preview and more for a worse one, or None if it is none.

    A file in a product's folder has the folder's data type, so only its path can tell.
    """
    data_object = content["dataObject"]
    if (data_type := data_object["regardsDataType"]) in _TYPES:
        return _TYPES.index(data_type) + 1
    path = file_tree.path_of_object(data_object).lower()
    if not path.endswith(_IMAGES) or "logo" in path:
        return None
    for rank, pattern in enumerate(_NAMES, len(_TYPES) + 1):
        if pattern.search(path):
            return rank
    is_a_photograph = data_type == "RAWDATA" and "/" not in path
    return len(_TYPES) + len(_NAMES) + 1 if is_a_photograph else None
