"""Plugins that refuse SIPs in an ingest chain."""

from dataprovider.oais.package import SIP
from dataprovider.oais.vocabulary import DataType
from dataprovider.plugins.hooks import Plugin, hookimpl


class RequireRawdata(Plugin, name="require_rawdata"):
    """Refuses a SIP that has no RAWDATA file."""

    @hookimpl
    def validate_sip(self, sip: SIP) -> str | None:
        types = {
            entry.data_object.regards_data_type for entry in sip.properties.content_informations
        }
        return None if DataType.RAWDATA in types else "the SIP has no RAWDATA file"


class UniqueProviderId(Plugin, name="unique_provider_id"):
    """Refuses a SIP whose provider id is in the archive already."""

    @hookimpl
    def validate_sip(self, sip: SIP, versions: list[int]) -> str | None:
        return f'"{sip.id}" is in the archive already, as V{max(versions)}' if versions else None
