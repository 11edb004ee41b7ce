"""Tells whether one place lies inside another.

A place is a local folder, a server's folder or a bucket's prefix. It is named by its location: a
path, or a server's URL followed by a path that is not percent-encoded. Scan paths, storages, move
targets and receipts are all compared here.
"""

import os
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress

from dataprovider.names import below, is_inner_path, is_within, percent_decoded, percent_encoded
from dataprovider.schemes import ANY_SCHEME, SCHEMES, URL_STARTS

_SCHEME_AND_USER = re.compile(rf"^({ANY_SCHEME})://([^/]*@)?")


def is_remote(location: str) -> bool:
    return location.startswith(URL_STARTS)


def is_inside(location: str, place: str) -> bool:
    """Returns whether a location is the place, or lies below it.

    Only the names are compared: the disk is not read, and no link is followed.
    """
    return is_within(_spelling(location), _spelling(place))


def identity(location: str) -> str:
    """Returns a name that is the same by whichever link, or as whichever user, a place is reached.

    The database keeps fingerprints of these names, so their spelling must not change.
    """
    return _spelling(location) if is_remote(location) else os.path.realpath(location)


def and_above(location: str) -> Iterator[str]:
    """Yields the location, and then each folder above it up to the root of its disk or server."""
    yield location
    while (location := location.rpartition("/")[0]) and not location.endswith(":/"):
        yield location
    if not location:
        yield "/"


def path_on_its_server(location: str) -> str:
    """Returns the path that follows the server in a remote location, with its leading slash."""
    _, slash, path = location.partition("://")[2].partition("/")
    return slash + path


def url_of(location: str) -> str:
    """Returns the URL of a location on a server.

    The path is percent-encoded, except on S3, whose tools expect a key exactly as it is.
    """
    scheme, _, rest = location.partition("://")
    server, slash, path = rest.partition("/")
    return f"{scheme}://{server}{slash}{path if scheme == 's3' else percent_encoded(path)}"


def location_below(root: str, url: str) -> str | None:
    """Turns a URL from `url_of` back into a location, or None if it is not below `root`."""
    relative = below(url, url_of(root)) or ""
    relative = relative if root.startswith("s3://") else percent_decoded(relative)
    return f"{root}/{relative}" if is_inner_path(relative) else None


class Places:
    """A set of places, which are recognised even when reached through a link or a bind mount."""

    def __init__(self, locations: Iterable[str]) -> None:
        self._by_identity = {identity(location): location for location in locations}
        self._by_inode: dict[tuple[int, int], str] = {}
        self._not_made_yet = [place for place in self._by_identity if not is_remote(place)]

    def __contains__(self, folder: str) -> bool:
        return self._named_by(folder) is not None

    def around(self, location: str) -> str | None:
        """Returns the place that the location is or lies inside, or None if there is none."""
        return next(filter(None, map(self._named_by, and_above(identity(location)))), None)

    def _named_by(self, folder: str) -> str | None:
        """Returns the place that is this very folder, by its name or its inode, or else None."""
        if (place := self._by_identity.get(_spelling(folder))) or is_remote(folder):
            return place
        for absent in list(self._not_made_yet):  # A storage may be made while a scan is under way.
            if inode := _inode(absent):
                self._by_inode[inode] = self._by_identity[absent]
                self._not_made_yet.remove(absent)
        return self._by_inode.get(inode) if (inode := _inode(folder)) else None


def _spelling(location: str) -> str:
    """Removes the user and the use of TLS from a URL, since neither changes the place it names."""
    return _SCHEME_AND_USER.sub(lambda found: f"{SCHEMES[found[1]].family}://", location)


def _inode(path: str) -> tuple[int, int] | None:
    with suppress(OSError):
        status = os.stat(path)
        return status.st_dev, status.st_ino
    return None
