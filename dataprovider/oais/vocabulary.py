"""The enumerated values of SIPs and requests."""

from enum import StrEnum
from typing import Annotated

from dataprovider.formats.faults import any_case

DEFAULT_INGEST_CHAIN = "DefaultProcessingChain"


class IpType(StrEnum):
    COLLECTION = "COLLECTION"
    DATA = "DATA"
    DATASET = "DATASET"


class DataType(StrEnum):
    RAWDATA = "RAWDATA"
    QUICKLOOK_SD = "QUICKLOOK_SD"
    QUICKLOOK_MD = "QUICKLOOK_MD"
    QUICKLOOK_HD = "QUICKLOOK_HD"
    DOCUMENT = "DOCUMENT"
    THUMBNAIL = "THUMBNAIL"
    DESCRIPTION = "DESCRIPTION"
    AIP = "AIP"
    OTHER = "OTHER"


class VersioningMode(StrEnum):
    INC_VERSION = "INC_VERSION"
    REPLACE = "REPLACE"
    IGNORE = "IGNORE"
    MANUAL = "MANUAL"


AnyCaseIpType = Annotated[IpType, any_case(IpType, "a package type")]
AnyCaseDataType = Annotated[DataType, any_case(DataType, "a data type")]
AnyCaseVersioningMode = Annotated[VersioningMode, any_case(VersioningMode, "a versioning mode")]
