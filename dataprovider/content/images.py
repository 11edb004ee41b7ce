"""Measures and decodes images with Pillow, which is imported only when an image is handled."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING, BinaryIO, cast

from dataprovider.errors import Problem

if TYPE_CHECKING:
    from PIL.Image import Image

_PREVIEWS = {"THUMBNAIL", "QUICKLOOK_SD", "QUICKLOOK_MD", "QUICKLOOK_HD"}
_TIFF_WIDTH, _TIFF_HEIGHT = 256, 257
# Only these formats are opened. Pillow hands others to programs such as Ghostscript, or opens
# whichever format they wrap.
_RASTERS = (
    *("PNG", "JPEG", "TIFF", "JPEG2000", "GIF", "WEBP", "AVIF", "BMP", "DIB", "PPM", "FITS"),
    *("MCIDAS", "PCX", "DCX", "SGI", "SUN", "ICO", "CUR", "DDS", "PSD", "QOI", "XBM", "XPM"),
    *("MSP", "IM", "SPIDER", "TGA"),
)

# Pillow's warnings about damaged metadata are of no use to users.
warnings.filterwarnings("ignore", module=r"PIL\.")


def may_be_image(mime_type: str, data_type: str) -> bool:
    return mime_type.startswith("image/") or data_type in _PREVIEWS


def dimensions(open_file: Callable[[], BinaryIO]) -> tuple[int, int] | None:
    """Returns the width and height, or None if they cannot be read. That never fails a product.

    `Image.open` refuses very large images and multi-band 16-bit TIFFs, and satellite images are
    both. So TIFF tags are read directly, and any other format is opened with Pillow's class for
    that format.
    """
    from PIL import Image, TiffImagePlugin

    # Decoders raise all kinds of exception on damaged files.
    with suppress(Exception), open_file() as stream:
        head = stream.read(16)
        if head[:4] in TiffImagePlugin.PREFIXES:
            is_big_tiff = b"+" in head[2:4]
            tags = TiffImagePlugin.ImageFileDirectory_v2(head if is_big_tiff else head[:8])
            stream.seek(tags.next)
            tags.load(stream)
            return int(tags[_TIFF_WIDTH]), int(tags[_TIFF_HEIGHT])
        for image_class, accepts in map(Image.OPEN.__getitem__, _formats()):
            with suppress(Exception):
                if accepts and accepts(head) is True:
                    stream.seek(0)
                    return image_class(stream, "").size
    return None


def _formats() -> list[str]:
    from PIL import Image

    Image.init()
    return [name for name in _RASTERS if name in Image.OPEN]


def decoded(stream: BinaryIO) -> "Image":
    """Returns an image with its pixels loaded. Raises Problem if it cannot be decoded."""
    import PIL.Image

    try:
        image = PIL.Image.open(stream, formats=_formats())
        image.load()
    except PIL.UnidentifiedImageError:
        raise Problem("not an image in a raster format that Pillow decodes") from None
    except Exception as error:
        if isinstance(error, OSError) and error.errno:
            raise  # The disk has failed, which says nothing about the image.
        raise Problem(f"the image does not decode: {error}") from None
    return image


def in_eight_bits(image: "Image") -> "Image":
    """Returns the image with eight bits per channel.

    A deeper image is scaled so that its lowest value is black and its highest is white, because a
    plain conversion would clip it to white.
    """
    if not image.mode.startswith(("I", "F")):
        return image.convert("RGBA" if image.has_transparency_data else "RGB")
    deep = image.convert("I").convert("F") if image.mode != "F" else image
    low, high = cast(tuple[float, float], deep.getextrema())
    scale = 255 / (high - low) if high > low else 0
    return deep.point(lambda value: value * scale - low * scale).convert("L")
