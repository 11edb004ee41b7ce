"""Reads GeoTIFF images, in any projection."""

import warnings
from dataclasses import replace
from typing import Any, ClassVar

from dataprovider.errors import Problem
from dataprovider.formats.json import Json
from dataprovider.plugins.arguments import File
from dataprovider.plugins.hooks import Plugin, hookimpl
from dataprovider.plugins.metadata.confinement import library, require_size
from dataprovider.plugins.observation import Observation

_TIFF = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
# These are the TIFF tags for the offsets and the sizes of strips, and then of tiles.
_BLOCKS = ((273, 279), (324, 325))
# These settings keep GDAL from reading other files that lie beside the image.
_ALONE = {"GDAL_DISABLE_READDIR_ON_OPEN": "EMPTY_DIR", "GDAL_PAM_ENABLED": "NO"}
_MOST_IMAGES = 100


class GeotiffReader(Plugin, name="geotiff"):
    """Reads the grid of a GeoTIFF, and any ACDD attributes among its tags."""

    format: ClassVar[str] = "TIFF"

    @hookimpl
    def read_observation(self, file: File, head: bytes) -> Observation | None:
        if not head.startswith(_TIFF):
            return None
        rasterio = library("rasterio", "GeoTIFF")
        from dataprovider.plugins.metadata import acdd

        require_size(file, _length(file, head))
        with rasterio.Env(**_ALONE), rasterio.open(file.path, driver="GTiff") as image:
            tags = {key.rpartition("#")[2]: value for key, value in image.tags().items()}
            told, geometry = acdd.observation(tags), _footprint(image)
            mime_type, grid = _mime_type(image), _grid(image)
        # The TIFF tag DateTime is not used, because it only says when the file was written.
        return replace(told, geometry=geometry, mime_type=mime_type, grid=grid)


def _mime_type(image: Any) -> str | None:
    if not (image.crs or image.gcps[1]):
        return None
    if image.tags(ns="IMAGE_STRUCTURE").get("LAYOUT") == "COG":
        return "image/tiff; application=geotiff; profile=cloud-optimized"
    return "image/tiff; application=geotiff"


def _grid(image: Any) -> Json | None:
    if not image.crs or image.transform.is_identity:
        return None
    code = image.crs.to_epsg(confidence_threshold=100)
    system = {"epsg": code} if code else {"wkt2": image.crs.to_wkt(version="WKT2_2019")}
    return system | {"shape": list(image.shape), "transform": list(image.transform)[:6]}


def _length(file: File, head: bytes) -> int:
    """Returns the least size of a complete file: where its furthest strip or tile ends."""
    from PIL.TiffImagePlugin import ImageFileDirectory_v2

    tags, ends = ImageFileDirectory_v2(head[: 16 if b"+" in head[2:4] else 8]), [0]
    with file.open() as stream, warnings.catch_warnings():
        warnings.filterwarnings("error", ".*(Truncated|Corrupt)")
        while tags.next and len(ends) <= _MOST_IMAGES and ends[-1] <= file.size:
            stream.seek(start := tags.next)
            try:
                tags.load(stream)
            except UserWarning:
                raise Problem("it is cut short within its tags") from None
            blocks = (
                zip(tags.get(at, ()), tags.get(sizes, ()), strict=False) for at, sizes in _BLOCKS
            )
            ends.append(max((sum(block) for each in blocks for block in each), default=start))
    return max(ends)


def _footprint(image: Any) -> Json | None:
    from dataprovider.oais import footprints
    from dataprovider.plugins.metadata import grids

    points, crs = image.gcps
    if image.crs and not image.transform.is_identity:
        corners = [(0, 0), (image.width, 0), (image.width, image.height), (0, image.height)]
        places = [image.xy(row, column, offset="ul") for column, row in corners]
        shape = grids.of_projected(image.crs.to_wkt(), places)
    elif crs and points:
        shape = grids.of_tie_points(
            crs.to_wkt(), [(point.col, point.row, point.x, point.y) for point in points]
        )
    else:
        return None
    return None if shape is None else footprints.as_geojson(shape)
