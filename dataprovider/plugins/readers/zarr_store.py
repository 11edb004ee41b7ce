"""Reads Zarr stores of version 2 or 3, by the CF and ACDD conventions."""

import base64
import json as standard_json
import math
import posixpath
import re
import struct
import zlib
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import partial
from typing import Any, ClassVar

from dataprovider.errors import Problem
from dataprovider.formats.json import Json
from dataprovider.names import folders_above, last_part
from dataprovider.plugins.arguments import File, content_of
from dataprovider.plugins.hooks import Plugin, hookimpl
from dataprovider.plugins.metadata.confinement import NotRead, library
from dataprovider.plugins.observation import Observation

_NODES = (".zgroup", ".zarray", "zarr.json")


class ZarrReader(Plugin, name="zarr"):
    """Reads the coordinates and attributes of a Zarr store."""

    format: ClassVar[str] = "Zarr"
    is_label: ClassVar[bool] = True

    @hookimpl
    def read_observation(self, file: File, files: Mapping[str, File]) -> Observation | None:
        root = file.relative_path.removesuffix(file.name)
        above = (
            f"{parent}/" if parent else "" for parent in (*folders_above(root[:-1]), "") if root
        )
        # The whole store is read once, when the metadata file at its root is offered.
        if file.name not in _NODES or any(
            prefix + name in files for prefix in above for name in _NODES
        ):
            return None
        library("zarr", self.format)
        from dataprovider.plugins.metadata import cf

        store = _Store(
            {path[len(root) :]: member for path, member in files.items() if path.startswith(root)}
        )
        variables = []
        for folder, _, name in (
            path.rpartition("/") for path in store if last_part(path) in _NODES
        ):
            node, attributes = store.node(folder, name)
            if "shape" in node:
                dimensions = node.get("dimension_names") or attributes.get("_ARRAY_DIMENSIONS")
                group, _, own = folder.rpartition("/")
                if _is_a_date(node):
                    attributes |= {
                        "units": "seconds since 1970-01-01",
                        "calendar": "proleptic_gregorian",
                    }
                values = partial(_values, store, folder, node, attributes)
                variables.append(
                    cf.Variable(
                        group,
                        own,
                        tuple(dimensions or [own]),
                        tuple(node["shape"]),
                        attributes,
                        values,
                    )
                )
        return cf.observation(variables, store.node("", file.name)[1])


class _Store(Mapping[str, Any]):
    """A store's files as the mapping that zarr needs. They may be on disk, packed or archived."""

    def __init__(self, files: dict[str, File]) -> None:
        self._files, self.paths = files, files.keys()

    def __getitem__(self, path: str) -> Any:
        from zarr.core.buffer import cpu

        with self._files[path].open() as stream:
            return cpu.Buffer.from_bytes(stream.read())

    def __iter__(self) -> Iterator[str]:
        return iter(self._files)

    def __len__(self) -> int:
        return len(self._files)

    def node(self, folder: str, name: str) -> tuple[Json, Json]:
        """Returns the metadata of an array or a group, and its attributes."""
        node = self._document(posixpath.join(folder, name))
        return node, node.get("attributes") or self._document(posixpath.join(folder, ".zattrs"))

    def _document(self, path: str) -> Json:
        if path not in self._files:
            return {}
        try:
            # The standard library's parser is used, because the document may contain NaN.
            return dict(standard_json.loads(content_of(self._files[path])))
        except (ValueError, TypeError) as error:
            raise Problem(f"{path} is not valid JSON: {error}") from None


def _is_a_date(node: Json) -> bool:
    return bool(re.search("M8|datetime64", str(node.get("dtype") or node.get("data_type"))))


def _values(store: _Store, path: str, node: Json, attributes: Json, index: Any) -> Any:
    """Reads a part of an array as scaled floats, with NaN for missing values.

    Dates are given as Unix times.
    """
    import numpy

    from dataprovider.plugins.metadata.variables import decoded

    zarr = library("zarr")
    own = zarr.storage.MemoryStore(store, read_only=True)
    array = zarr.open_array(own, path=path, mode="r", zarr_format=node["zarr_format"])
    if (
        array.ndim == 1
        and min(array.size, array.chunks[0]) > 1
        and not numpy.isnan(array.fill_value or 0)
    ):
        _require_chunks(store, path, array)
    try:
        raw = numpy.asarray(array[index])
    except (ValueError, RuntimeError, zlib.error) as error:
        raise NotRead(f"the Zarr array {path} is damaged: {error}") from None
    if raw.dtype.kind == "M":
        return (raw - numpy.datetime64(0, "s")) / numpy.timedelta64(1, "s")
    if raw.dtype.kind not in "iuf":
        return numpy.full(raw.shape, numpy.nan)
    fill = attributes.get("_FillValue")
    if isinstance(fill, str):
        # In Zarr 3, xarray writes the fill value of a float as the base64 of a double.
        with suppress(ValueError, struct.error):
            (fill,) = struct.unpack("<d", base64.b64decode(fill, validate=True))
    # A `fill_value` of 0 is only the library's default, so it does not mark missing values.
    return decoded(raw, attributes, fill, node.get("fill_value") or None)


def _require_chunks(store: _Store, path: str, array: Any) -> None:
    """Raises NotRead if a chunk of a one-dimensional array is missing.

    A missing chunk reads as the fill value, and a real axis never has that value twice in a row. So
    only a last chunk that holds a single value may be absent.
    """
    size = (array.shards or array.chunks)[0]
    for number in range(math.ceil((array.size - 1) / size)):
        if (
            key := posixpath.join(path, array.metadata.encode_chunk_key((number,)))
        ) not in store.paths:
            raise NotRead(f"the Zarr array {path} is damaged: it lacks {key}")
