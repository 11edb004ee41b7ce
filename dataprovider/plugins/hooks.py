"""The hook specifications, and the base class of plugins. A hook takes only what it needs."""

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
    _calls_other_code: ClassVar[bool] = False  # of a built-in: a native reader, or a program

    def __init_subclass__(cls, name: str = "", **options: Any) -> None:
        super().__init_subclass__(**options)
        cls.plugin_name = name


class Hooks(Protocol):
    @hookspec
    def scan_files(self, root: Path, files: Iterable[File], scan: Scan) -> Iterable[File | Path]:
        """Yields the files to acquire. `files` walks `root` under the chain's rules."""

    @hookspec
    def validate_file(self, file: File) -> str | None:
        """A reason to reject the file, or None. Raises NotYet to be asked again later."""

    @hookspec
    def list_contents(self, folder: File, files: Mapping[str, File]) -> Iterable[Listed]:
        """What the folder must hold. Raises NotYet with the name of a manifest that is to come."""

    @hookspec
    def name_product(self, file: File) -> str:
        """The name of the product that the file belongs to."""

    @hookspec
    def generate_sip(self, product: Product, sip: SIP) -> SIP:
        """The SIP, enriched or replaced."""

    @hookspec
    def read_observation(
        self, file: File, head: bytes, files: Mapping[str, File]
    ) -> Observation | None:
        """For `read_metadata`. None for a file of another format; `head` is its first bytes."""

    @hookspec
    def post_process(self, product: Product) -> None:
        """Runs after SUCCESS, at least once."""

    @hookspec
    def validate_sip(self, sip: SIP, versions: list[int]) -> str | None:
        """A reason to reject the SIP, or None. `versions` are those archived under its id."""

    @hookspec
    def enrich_aip(self, aip: AIP) -> AIP:
        """The AIP to store."""

    @hookspec
    def ignored_names(self) -> Iterable[str]:
        """Globs of files and folders that are this plugin's business, which scans pass over."""

    @hookspec
    def output_folders(self, root: Path) -> Iterable[Path]:
        """The folders that it changes for a scan path. `check` tries them."""


DECLARATIONS = ("ignored_names", "output_folders")  # hooks that are no step of a chain
