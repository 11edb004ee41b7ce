"""The hook specifications, and the base class of plugins.

A plugin's hook declares only the arguments that it needs, out of those in the specification.
"""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, ClassVar, Protocol

import pluggy

from dataprovider.formats.options import Options
from dataprovider.oais.package import AIP, SIP
from dataprovider.plugins.arguments import File, Listed, Product, Scan
from dataprovider.plugins.observation import Observation

PROJECT = "dataprovider"

hookimpl = pluggy.HookimplMarker(PROJECT)
hookspec = pluggy.HookspecMarker(PROJECT)


class Plugin(Options):
    """A class whose fields are its validated options and whose methods are hooks."""

    plugin_name: ClassVar[str] = ""
    # A built-in plugin sets this if it calls a native library or another program. Either may crash
    # or hang, so the plugin is then run in a worker process, like any that is not built in.
    _calls_other_code: ClassVar[bool] = False

    def __init_subclass__(cls, name: str = "", **options: Any) -> None:
        super().__init_subclass__(**options)
        cls.plugin_name = name


class Hooks(Protocol):
    @hookspec
    def scan_files(self, root: Path, files: Iterable[File], scan: Scan) -> Iterable[File | Path]:
        """Yields the files to acquire. `files` walks `root` under the chain's rules."""

    @hookspec
    def validate_file(self, file: File) -> str | None:
        """Returns a reason to reject the file, or None. Raises NotYet to be asked again later."""

    @hookspec
    def list_contents(self, folder: File, files: Mapping[str, File]) -> Iterable[Listed]:
        """Yields the files that the folder must hold.

        If the manifest has not arrived yet, the hook raises NotYet with the manifest's name.
        """

    @hookspec
    def name_product(self, file: File) -> str:
        """Returns the name of the product that the file belongs to."""

    @hookspec
    def generate_sip(self, product: Product, sip: SIP) -> SIP:
        """Returns the given SIP with additions, or another SIP to replace it."""

    @hookspec
    def read_observation(
        self, file: File, head: bytes, files: Mapping[str, File]
    ) -> Observation | None:
        """Returns the file's metadata for `read_metadata`, or None if it has another format.

        `head` holds the first bytes of the file.
        """

    @hookspec
    def post_process(self, product: Product) -> None:
        """Runs at least once after the ingest has answered SUCCESS for the product."""

    @hookspec
    def validate_sip(self, sip: SIP, versions: list[int]) -> str | None:
        """Returns a reason to reject the SIP, or None to accept it.

        `versions` are the version numbers that are already archived under the SIP's id.
        """

    @hookspec
    def enrich_aip(self, aip: AIP) -> AIP:
        """Returns the AIP to store."""

    @hookspec
    def ignored_names(self) -> Iterable[str]:
        """Returns globs for the files and folders that this plugin handles and scans skip."""

    @hookspec
    def output_folders(self, root: Path) -> Iterable[Path]:
        """Returns the folders that the plugin changes for a scan path. `check` tests them."""


# These hooks only declare facts about a plugin. They are not steps of a chain.
DECLARATIONS = ("ignored_names", "output_folders")
