"""The names of SIPs and AIPs: `URN:AIP:DATA:tenant:uuid:V1`."""

import hashlib
import re

_URN = re.compile(r"URN:(?:AIP|SIP):[A-Z]+:[^:]+:([0-9a-f-]{36}):V(\d{1,9})")


def uuid_of(provider_id: str) -> str:
    """Returns the UUID for a provider id: its MD5, with the version and variant bits of a UUID 3.

    Unlike `uuid.uuid3`, it puts no namespace before the id.
    """
    digits = hashlib.md5(provider_id.encode(), usedforsecurity=False).hexdigest()
    variant = "89ab"[int(digits[16], 16) & 3]
    return f"{digits[:8]}-{digits[8:12]}-3{digits[13:16]}-{variant}{digits[17:20]}-{digits[20:]}"


def aip_urn(ip_type: str, tenant: str, uuid: str, version: int) -> str:
    return f"URN:AIP:{ip_type}:{tenant}:{uuid}:V{version}"


def sip_urn(of_aip: str) -> str:
    return "URN:SIP" + of_aip.removeprefix("URN:AIP")


def parse(text: str) -> tuple[str, int] | None:
    """Returns the UUID and the version number in a URN, or None if the text is not a URN."""
    found = _URN.fullmatch(text)
    return (found[1], int(found[2])) if found else None


def with_version(text: str, version: int) -> str:
    """Returns the URN of another version of the same product."""
    return f"{text.rpartition(':')[0]}:V{version}"
