"""From folders to a verified OAIS archive. This module is the API for plugin authors."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from dataprovider.oais.package import AIP, SIP
    from dataprovider.oais.vocabulary import DataType, IpType
    from dataprovider.plugins.arguments import File, Listed, NotYet, Product, ProductFile, Scan
    from dataprovider.plugins.hooks import Plugin, hookimpl
    from dataprovider.plugins.observation import Observation

__all__ = [
    "AIP",
    "SIP",
    "DataType",
    "File",
    "IpType",
    "Listed",
    "NotYet",
    "Observation",
    "Plugin",
    "Product",
    "ProductFile",
    "Scan",
    "hookimpl",
]

_HOMES = (
    "oais.vocabulary",
    "oais.package",
    "plugins.observation",
    "plugins.arguments",
    "plugins.hooks",
)


def __getattr__(name: str) -> object:
    # Each name is imported on first use, so that `dataprovider --help` need not load pydantic.
    if name in __all__:
        for home in _HOMES:
            module = import_module(f"dataprovider.{home}")
            if hasattr(module, name):
                return getattr(module, name)
    raise AttributeError(f"module 'dataprovider' has no attribute {name!r}")
