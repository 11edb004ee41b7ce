"""Recognises the names in a folder that are not part of the delivery.

These are unfinished uploads, and "litter": files such as `.DS_Store` that an operating system or a
file server adds.
"""

import re

from dataprovider.config.chain import UNFINISHED, FileKind
from dataprovider.names import last_part
from dataprovider.plugins.globs import Globs

# List only names that never hold a sender's data, because `delete` and `move` remove litter.
_LITTER = re.compile(
    r"(^|/)(@eaDir/|__MACOSX/|\.AppleDouble/|(\.DS_Store|\._[^/]*|\.localized|Icon\r|\.directory"
    r"|(eh)?thumbs\.db|desktop\.ini|[^/]*:Zone\.Identifier|\.nfs[0-9a-f]{8,}|\.fuse_hidden\w+)\Z)",
    re.IGNORECASE,
)
_OF_OTHER_TOOLS = ("*._copying_", ".pureftpd-upload.*", ".in.*.", "**/.~tmp~/**")
_USUAL_UPLOADS = Globs([*UNFINISHED, *_OF_OTHER_TOOLS])
# rsync writes `a.nc` as `.a.nc.Xy3k9Q`. An ending of only lower-case letters, or of only digits, is
# taken to be part of an ordinary name.
_OF_RSYNC = re.compile(r"\..+\.(?![a-z]+\Z|\d+\Z)[A-Za-z0-9]{6}", re.DOTALL)


def is_litter(path: str) -> bool:
    return _LITTER.search(path) is not None


class Uploads:
    """Recognises an unfinished upload by its path in a folder."""

    def __init__(self, kind: FileKind) -> None:
        self._configured = None if kind.unfinished is None else Globs(kind.unfinished)

    def is_unfinished(self, path: str) -> bool:
        name = last_part(path)
        if self._configured:
            return self._configured.match(name, path)
        return _USUAL_UPLOADS.match(name.lower(), path) or bool(_OF_RSYNC.fullmatch(name))
