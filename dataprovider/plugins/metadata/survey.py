"""Shows each file of a product to the readers: labels first, since they speak for the rest."""

import errno
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from posixpath import dirname

from dataprovider import calls
from dataprovider.batches import current_stop
from dataprovider.errors import Problem, Unavailable, cause
from dataprovider.formats.text import LARGEST_DOCUMENT, MIB
from dataprovider.names import below, folders_above
from dataprovider.plugins.metadata import confinement, summing_up, unpacking
from dataprovider.plugins.metadata.confinement import NotRead
from dataprovider.plugins.metadata.unpacking import Piece, Pieces
from dataprovider.plugins.observation import Observation
from dataprovider.plugins.step import PluginFailure, Step

HEAD = 8192  # bytes
_DEEPEST = 4  # containers in containers

Found = list[tuple[Piece, Observation]]


class Survey:
    def __init__(self, readers: list[Step], timeout: float) -> None:
        self._labels = [it for it in readers if getattr(it.plugin, "is_label", False)]
        self._others = [it for it in readers if it not in self._labels]
        self._own = [it for it in self._others if not it.is_built_in]
        self._timeout = timeout

    def of(self, pieces: Pieces, depth: int = 0) -> Found:
        own = (it for it in pieces.values() if not it.name.startswith("._"))  # as macOS packs
        in_order = sorted(own, key=lambda it: (it.key.count("/"), it.key))
        found: Found = []
        labelled: set[str] = set()  # folders
        for piece in in_order:
            is_covered = not labelled.isdisjoint(_above(dirname(piece.key)))
            if piece.size <= LARGEST_DOCUMENT and not is_covered:
                told = self._ask([*self._own, *self._labels], piece, self._head(piece), pieces)
                found += [(piece, told[1])] if told else []
                if told and told[0] in self._labels and _says_when_or_where(told[1]):
                    labelled.add(dirname(piece.key))
        read = {piece.key for piece, _ in found}
        for piece in in_order:
            if piece.key not in read and labelled.isdisjoint(_above(piece.key)):
                found += self._of_data(piece, pieces, depth)
        return found

    def _of_data(self, piece: Piece, pieces: Pieces, depth: int) -> Found:
        head = self._head(piece)
        is_new = piece.size > LARGEST_DOCUMENT  # to the site's own readers
        readers = [it for it in self._others if is_new or it.is_built_in]
        if told := self._ask(readers, piece, head, pieces):
            return [(piece, told[1])]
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
        self, readers: list[Step], piece: Piece, head: bytes, pieces: Pieces
    ) -> tuple[Step, Observation] | None:
        with self._reading(piece, "packed"):
            for reader in readers:
                with _as_damage(piece, getattr(reader.plugin, "format", reader.name), reader):
                    told = reader(file=piece, head=head, files=pieces)
                    if isinstance(told, Observation):
                        return reader, summing_up.checked(told)
                if told is not None:
                    raise reader.failure(f"it returned {told!r:.50}, not an Observation or None")
        return None

    @contextmanager
    def _reading(self, piece: Piece, format_name: str) -> Iterator[None]:
        try:
            with (
                calls.watched("a reader", piece.location, limit=self._timeout),
                confinement.confined(),
                _as_damage(piece, format_name),
            ):
                yield
        except calls.Condemned as verdict:
            raise _Said(f"{_name(piece)} is probably damaged: {verdict}") from None


class _Said(Problem):
    """In its final words."""


@contextmanager
def _as_damage(piece: Piece, format_name: str, reader: Step | None = None) -> Iterator[None]:
    """Libraries raise all kinds on a damaged file. A site's own reader speaks for itself."""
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
    return [*folders_above(path), ""] if path else []


def _says_when_or_where(told: Observation) -> bool:
    return bool(told.start or told.end or told.geometry)


def _name(piece: Piece) -> str:
    return below(piece.location, piece.root) or piece.name
