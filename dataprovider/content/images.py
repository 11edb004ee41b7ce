"""Images, with Pillow, which is imported only when there is one."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING, BinaryIO, cast

from dataprovider.errors import Problem

if TYPE_CHECKING:
    from PIL.Image import Image

_PREVIEWS = {"THUMBNAIL", "QUICKLOOK_SD", "QUICKLOOK_MD", "QUICKLOOK_HD"}
_TIFF_WIDTH, _TIFF_HEIGHT = 256, 257
# Pillow hands other formats to programs such as Ghostscript, or opens whatever they wrap.
_RASTERS = (
    *("PNG", "JPEG", "TIFF", "JPEG2000", "GIF", "WEBP", "AVIF", "BMP", "DIB", "PPM", "FITS"),
    *("MCIDAS", "PCX", "DCX", "SGI", "SUN", "ICO", "CUR", "DDS", "PSD", "QOI", "XBM", "XPM"),
    *("MSP", "IM", "SPIDER", "TGA"),
)

warnings.filterwarnings("ignore", module=r"PIL\.")  # remarks on damaged metadata are not for users


def may_be_image(mime_type: str, data_type: str) -> bool:
    return mime_type.startswith("image/") or data_type in _PREVIEWS


def dimensions(open_file: Callable[[], BinaryIO]) -> tuple[int, int] | None:
    """Width and height, or None: unknown dimensions never fail a product.

    `Image.open` refuses very large images and multi-band 16-bit TIFFs, and satellite images are
    both. So TIFF tags are read directly, and other formats go to their own class.
    """
    from PIL import Image, TiffImagePlugin

    with suppress(Exception), open_file() as stream:  # decoders raise all kinds on damaged files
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
    """The pixels of an image, or a Problem that says why there are none."""
    import PIL.Image

    try:
        image = PIL.Image.open(stream, formats=_formats())
        image.load()
    except PIL.UnidentifiedImageError:
        raise Problem("not an image in a raster format that Pillow decodes") from None
    except Exception as error:
        if isinstance(error, OSError) and error.errno:
            raise  # the disk's fault, not the image's
        raise Problem(f"the image does not decode: {error}") from None
    return image


def in_eight_bits(image: "Image") -> "Image":
    """Stretches deep images between their extremes: a plain conversion clips them to white."""
    if not image.mode.startswith(("I", "F")):
        return image.convert("RGBA" if image.has_transparency_data else "RGB")
    deep = image.convert("I").convert("F") if image.mode != "F" else image
    low, high = cast(tuple[float, float], deep.getextrema())
    scale = 255 / (high - low) if high > low else 0
    return deep.point(lambda value: value * scale - low * scale).convert("L")
