"""Compresses the documents that the database keeps: records, SIPs and inventories.

They are compressed against a fixed text of what most have in common. SQL cannot look into them.
"""

import threading
import zlib
from contextlib import suppress

import zstandard

_STARTS_ZSTD, _STARTS_ZLIB = b"\x28\xb5\x2f\xfd", b"\x78"

# This is the zstd dictionary: text that most documents have in common. With it, a small record
# shrinks to a fifth. Stored documents refer to these bytes, so not one of them may ever change.
_USUAL = (
    b'"geometry":{"type":"Polygon","coordinates":[[[]]]},"bbox":[],"tags":[],"sourceUrl":"sftp://'
    b'"DESCRIPTION""QUICKLOOK_SD""THUMBNAIL""image/png","width":,"height":"text/xml""SHA-256"'
    b'"application/x-netcdf""start_datetime":"","end_datetime":"","platform":"","instruments":[]'
    b'"locations":[{"url":"file:///"provenanceInformation":{},"fixityInformation":{},'
    b'{"format":2,"revision":1,"storedAt":"20Z","request":{"id":"","digest":"","metadata":{'
    b'"sessionOwner":"","ingestChain":"DefaultProcessingChain","versioningMode":"INC_VERSION",'
    b'"replaceErrors":true,"submissionDate":"20Z","categories":[],"storages":[{'
    b'"pluginBusinessId":"Local","storePath":"","targetTypes":[]}],"session":"20Z",'
    b'"contentDigest":"","acquiredProduct":{"name":"","origin":"","known":null,"files":[{'
    b'"kind":"data","root":"/","path":"","size":,"mtime":"1_","md5":""}]}}},"files":[{'
    b'"filename":"","size":,"algorithm":"MD5","checksum":"","source":"file:///","copies":[{'
    b'"storage":"Local","path":"20/files/"}]}],"records":[{"storage":"Local","path":"20/aips/'
    b'-V1.json"}],"replaces":[],"aip":{"type":"Feature","id":"URN:AIP:DATA:default::V1",'
    b'"ipType":"DATA","geometry":null,"properties":{"contentInformations":[{"dataObject":{'
    b'"regardsDataType":"RAWDATA","filename":"","locations":[{"storage":"Local","url":"file:///'
    b'/archive/"}],"checksum":"","algorithm":"MD5","fileSize":},"representationInformation":{'
    b'"syntax":{"mimeType":"application/octet-stream"}}}],"pdi":{"contextInformation":{},'
    b'"referenceInformation":{},"provenanceInformation":{"history":[{"type":"SUBMISSION",'
    b'"comment":"Submitted by ","date":"20Z"},{"type":"STORAGE","comment":"Stored as version 1",'
    b'"date":"20Z"}]},"fixityInformation":{},"accessRightInformation":{}},'
    b'"descriptiveInformation":{}},"sipId":"URN:SIP:DATA:default::V1","providerId":"",'
    b'"version":1},"sha256":""}'
)


class _Coders(threading.local):
    """A compressor and a decompressor for each thread, as they are not thread-safe."""

    def __init__(self) -> None:
        usual = zstandard.ZstdCompressionDict(_USUAL, zstandard.DICT_TYPE_RAWCONTENT)
        self.compress = zstandard.ZstdCompressor(level=3, dict_data=usual).compress
        self.decompress = zstandard.ZstdDecompressor(dict_data=usual).decompress


_coders = _Coders()


def packed(document: bytes | None) -> bytes | None:
    # Copy the result to save memory, because it keeps the whole buffer that zstd reserved for it.
    return document and bytes(memoryview(_coders.compress(document)))


def unpacked(data: bytes | None) -> bytes | None:
    """Returns the document that stored data holds. Damaged zstd data is returned unchanged.

    Rows that were written before revision 12 of the schema hold plain JSON or zlib.
    """
    if data and data.startswith(_STARTS_ZSTD):
        with suppress(zstandard.ZstdError, MemoryError):
            return _coders.decompress(data)
    return zlib.decompress(data) if data and data.startswith(_STARTS_ZLIB) else data
