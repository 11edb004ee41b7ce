"""Offers each file of a product to the metadata readers, and collects their observations.

A label is a file, such as a manifest, that describes its whole folder. Labels are read first. If
one gives a time or a place, the data files in and below its folder are not read. A piece is a file
of the product, or a file inside a container (zip, tar or gzip).

A *reserve* reader knows a format that often lies beside other data, such as a JPEG or a catalogue's
record. It is asked only while no other reader has found a time, and `read_metadata` decides whether
its failure matters. Its class has `reserve`: the lower that is, the more its word counts.
"""

import errno
from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from posixpath import dirname

from dataprovider import calls
from dataprovider.batches import current_stop
from dataprovider.errors import Problem, Unavailable, cause
from dataprovider.formats.text import LARGEST_DOCUMENT, MIB
from dataprovider.names import below, folders_above
from dataprovider.plugins.metadata import confinement, summing_up, unpacking
from dataprovider.plugins.metadata.confinement import NotRead
from dataprovider.plugins.metadata.hdf5 import is_hdf5
from dataprovider.plugins.metadata.unpacking import Piece, Pieces
from dataprovider.plugins.observation import Observation
from dataprovider.plugins.step import PluginFailure, Step

HEAD = 8192  # Readers are given this many bytes from the start of a file.
_DEEPEST = 4  # Containers may be nested this many levels deep.

Found = list[tuple[Piece, Observation]]


def reserve_of(reader: Step) -> int:
    return getattr(reader.plugin, "reserve", 0) if reader.is_built_in else 0


class Survey:
    def __init__(self, readers: list[Step], timeout: float) -> None:
        self._reserves = [reader for reader in readers if reserve_of(reader)]
        readers = [reader for reader in readers if not reserve_of(reader)]
        self._labels = [reader for reader in readers if getattr(reader.plugin, "is_label", False)]
        self._others = [reader for reader in readers if reader not in self._labels]
        # These readers come from the site or from packages, and are asked before the built-in ones.
        self._own = [reader for reader in self._others if not reader.is_built_in]
        self._timeout = timeout
        # These have what the reserve readers have found, by their `reserve`, and why they failed.
        self.in_reserve = defaultdict[int, Found](list)
        self.faults: list[Problem] = []
        self._asked: dict[str, bool] = {}

    def of(self, pieces: Pieces, depth: int = 0) -> Found:
        """Returns each piece that a reader recognised, with its observation.

        `depth` is the number of containers around the pieces.
        """
        # macOS adds `._*` files of its own when it packs a folder.
        own = (piece for piece in pieces.values() if not piece.name.startswith("._"))
        in_order = sorted(own, key=lambda piece: (piece.key.count("/"), piece.key))
        found: Found = []
        labelled: set[str] = set()  # These are the folders that a label has described.
        for piece in in_order:
            is_covered = not labelled.isdisjoint(_above(dirname(piece.key)))
            if piece.size <= LARGEST_DOCUMENT and not is_covered:
                told = self._ask([*self._own, *self._labels], piece, self._head(piece), pieces)
                found += [(piece, told[1])] if told else []
                if told and told[0] in self._labels and _says_when_or_where(told[1]):
                    labelled.add(dirname(piece.key))
        read = {piece.key for piece, _ in found}
        data = [it for it in in_order if it.key not in read and labelled.isdisjoint(_above(it.key))]
        for piece in data:
            found += self._of_data(piece, pieces, depth)
        if not has_a_time(found):
            for piece in data:
                self._ask_the_reserves(piece, pieces)
        # Why the usual readers found no time is of no interest once a reserve has read the piece.
        return [
            (piece, replace(told, notes=[]) if self._asked.get(piece.location) else told)
            for piece, told in found
        ]

    def _ask_the_reserves(self, piece: Piece, pieces: Pieces) -> bool:
        """Returns whether one of them has read the piece, now or earlier."""
        if piece.location not in self._asked:
            try:
                told = self._ask(
                    self._reserves, piece, self._head(piece), pieces, "a reserve reader"
                )
            except (_Said, NotRead) as fault:
                self.faults.append(fault)
                told = None
            if told:
                self.in_reserve[reserve_of(told[0])].append((piece, told[1]))
            self._asked[piece.location] = bool(told)
        return self._asked[piece.location]

    def _of_data(self, piece: Piece, pieces: Pieces, depth: int) -> Found:
        """Reads a piece that no label covers. If no reader knows it, tries it as a container."""
        head = self._head(piece)
        # The site's own readers have already been asked about the smaller files, along with the
        # labels.
        is_new = piece.size > LARGEST_DOCUMENT
        readers = [reader for reader in self._others if is_new or reader.is_built_in]
        try:
            if told := self._ask(readers, piece, head, pieces):
                return [(piece, told[1])]
        except _Said:
            # The NetCDF library cannot open every sound HDF5 file.
            if is_hdf5(head) and self._ask_the_reserves(piece, pieces):
                return []
            raise
        if not (unpacker := unpacking.unpacker_for(head)):
            return []
        if depth == _DEEPEST:
            raise NotRead(f"{_name(piece)} is packed more than {_DEEPEST} times, the limit")
        with ExitStack() as stack:
            with self._reading(piece, unpacker[0]):
                inner = stack.enter_context(unpacker[1](piece))
            return self.of(inner, depth + 1)

    def _head(self, piece: Piece) -> bytes:
        current_stop().check()
        with _as_damage(piece, "packed"), piece.open() as stream:
            return stream.read(HEAD)

    def _ask(
        self, readers: list[Step], piece: Piece, head: bytes, pieces: Pieces, name: str = "a reader"
    ) -> tuple[Step, Observation] | None:
        """Returns the first reader that recognises the piece and its observation, or else None."""
        with self._reading(piece, "packed", name):
            for reader in readers:
                with _as_damage(piece, getattr(reader.plugin, "format", reader.name), reader):
                    told = reader(file=piece, head=head, files=pieces)
                    if isinstance(told, Observation):
                        return reader, summing_up.checked(told)
                if told is not None:
                    raise reader.failure(f"it returned {told!r:.50}, not an Observation or None")
        return None

    @contextmanager
    def _reading(self, piece: Piece, format_name: str, name: str = "a reader") -> Iterator[None]:
        """Runs the block within the time and memory limits. A crash or hang counts as damage."""
        try:
            with (
                calls.watched(name, piece.location, limit=self._timeout),
                confinement.confined(),
                _as_damage(piece, format_name),
            ):
                yield
        except calls.Condemned as verdict:
            raise _Said(f"{_name(piece)} is probably damaged: {verdict}") from None


class _Said(Problem):
    """A problem whose message is final, so that an outer `_as_damage` does not reword it."""


@contextmanager
def _as_damage(piece: Piece, format_name: str, reader: Step | None = None) -> Iterator[None]:
    """Reports an exception in the block as damage to the file.

    Libraries raise all kinds of exception on a damaged file. Errors of the system, and failures of
    a site's own reader, are not damage, and keep their own message.
    """
    try:
        yield
    except (_Said, calls.Condemned):
        raise
    except Exception as raised:
        is_ours = isinstance(raised, PluginFailure) and reader and reader.is_built_in
        error = raised.__cause__ or raised if is_ours else raised
        is_the_systems = isinstance(error, OSError) and error.errno in _OF_THE_SYSTEM
        if is_the_systems or isinstance(error, _NO_DAMAGE):
            raise error from error.__cause__
        reason = cause(error).removeprefix(f"{piece.name}: ").rstrip(".")
        if isinstance(error, LookupError | TypeError | AttributeError | ArithmeticError):
            reason = f"its structure makes no sense to the reader ({reason})"
        if isinstance(error, MemoryError):
            reason = f"reading it takes more than {confinement.MOST_MEMORY // MIB} MiB of memory"
        raise _Said(f"{_name(piece)} is a damaged {format_name} file: {reason}") from error


_NO_DAMAGE = (PluginFailure, NotRead, Unavailable)
_OF_THE_SYSTEM = (errno.ENOENT, errno.EACCES, errno.EIO, errno.ENOSPC, errno.EDQUOT, errno.ESTALE)


def _above(path: str) -> list[str]:
    """Returns the folders above a path, with "" for the top. The top itself has none above it."""
    return [*folders_above(path), ""] if path else []


def has_a_time(found: Found) -> bool:
    return any(told.start or told.end for _, told in found)


def _says_when_or_where(told: Observation) -> bool:
    return bool(told.start or told.end or told.geometry)


def _name(piece: Piece) -> str:
    return below(piece.location, piece.root) or piece.name
