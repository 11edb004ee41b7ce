"""Takes the place of a plugin that is not loaded, so that the rest of chains.yaml is usable."""

from typing import NoReturn

from dataprovider.errors import Problem
from dataprovider.plugins.hooks import Plugin, hookimpl


class StandIn(Plugin):
    fault: str

    @hookimpl
    def scan_files(self, scan: object) -> NoReturn:  # with `scan`, it may want any file
        raise Problem(self.fault)

    @hookimpl
    def validate_file(self) -> NoReturn:
        raise Problem(self.fault)

    list_contents = name_product = generate_sip = post_process = validate_file
    validate_sip = enrich_aip = validate_file
