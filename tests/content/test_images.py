import struct
import zlib
from io import BytesIO

from dataprovider.content.images import dimensions


def test_an_image_too_large_for_pillow_to_open_is_measured():
    def chunk(kind, data):
        return (
            struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))
        )

    header = struct.pack(">IIBBBBB", 40_000, 30_000, 8, 0, 0, 0, 0)
    png = b"\x89PNG\r\n\x1a\n" + chunk(b"IHDR", header) + chunk(b"IDAT", b"")
    assert dimensions(lambda: BytesIO(png)) == (40_000, 30_000)


def test_a_tiff_with_thirteen_16_bit_bands_is_measured():
    tags = {256: 10980, 257: 5490, 258: 16, 277: 13}
    entries = b"".join(struct.pack("<HHII", tag, 4, 1, value) for tag, value in tags.items())
    tiff = b"II*\0" + struct.pack("<IH", 8, len(tags)) + entries + bytes(4)
    assert dimensions(lambda: BytesIO(tiff)) == (10980, 5490)


def test_what_is_no_image_has_no_dimensions():
    assert dimensions(lambda: BytesIO(b"II*\0 and then nonsense")) is None
