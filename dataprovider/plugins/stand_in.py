"""A substitute for a plugin that is not loaded, so that the rest of chains.yaml is usable.

Each of its hooks fails with `fault`, which is the reason why the real plugin cannot be used.
"""

from typing import NoReturn

from dataprovider.errors import Problem
from dataprovider.plugins.hooks import Plugin, hookimpl


class StandIn(Plugin):
    fault: str

    @hookimpl
    def scan_files(self, scan: object) -> NoReturn:
        # A scan plugin that takes `scan` is assumed to want any file in its scan path. So this
        # argument keeps other chains from removing files that the real plugin may need.
        raise Problem(self.fault)

    @hookimpl
    def validate_file(self) -> NoReturn:
        raise Problem(self.fault)

    list_contents = name_product = generate_sip = post_process = validate_file
    validate_sip = enrich_aip = validate_file
