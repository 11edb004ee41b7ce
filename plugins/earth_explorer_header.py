"""A drop-in plugin: it is loaded because it lies in plugins/, beside chains.yaml."""

from datetime import UTC, datetime

from defusedxml.ElementTree import parse

from dataprovider import SIP, Plugin, Product, hookimpl

TEXTS = {
    "mission": "Mission",
    "file_name": "File_Name",
    "file_description": "File_Description",
    "file_class": "File_Class",
    "file_type": "File_Type",
    "file_version": "File_Version",
    "notes": "Notes",
    "system": "Source/System",
    "creator": "Source/Creator",
    "creator_version": "Source/Creator_Version",
}
DATES = {
    "validity_start": "Validity_Period/Validity_Start",
    "validity_stop": "Validity_Period/Validity_Stop",
    "creation_date": "Source/Creation_Date",
}
# What these headers write for "from the start of the mission" and "to its end".
OPEN_ENDS = ("UTC=0000-00-00", "UTC=9999-99-99")


class EarthExplorerHeader(Plugin, name="earth_explorer_header"):
    """Describes a product with the fixed header of its ESA Earth Explorer .HDR file."""

    extension: str = ".HDR"

    @hookimpl
    def generate_sip(self, product: Product, sip: SIP) -> SIP:
        for file in product.files:
            if file.name.upper().endswith(self.extension.upper()):
                with file.open() as stream:
                    header = parse(stream).find(".//{*}Fixed_Header")
                if header is None:
                    raise ValueError(f"{file.name} has no Fixed_Header")
                for key, path in (TEXTS | DATES).items():
                    text = header.findtext("{*}" + path.replace("/", "/{*}"), "").strip()
                    if text and not text.startswith(OPEN_ENDS):
                        sip.describe({key: utc_date(text) if key in DATES else text})
        return sip


def utc_date(text: str) -> datetime:
    if not text.startswith("UTC="):
        raise ValueError(f'"{text}" is not a date such as UTC=2010-07-04T07:34:47')
    return datetime.fromisoformat(text.removeprefix("UTC=")).replace(tzinfo=UTC)
