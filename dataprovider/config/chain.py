"""The model of one entry under `chains:` in chains.yaml.

A "kind" is one entry under a chain's `files`, such as the data or the header. A "root" is the
folder or URL of a scan path. A "step" is a configured plugin at one of its hooks.
"""

import os
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, PositiveInt, model_validator

from dataprovider.config import fields
from dataprovider.config.expectation import Expectation
from dataprovider.content import checksums
from dataprovider.formats.faults import any_case, not_one_of
from dataprovider.formats.json import Json
from dataprovider.formats.options import Duration, Options, Size, require_in_order
from dataprovider.names import below, folders_above, last_part
from dataprovider.oais.metadata import Label, StorePath
from dataprovider.oais.vocabulary import (
    DEFAULT_INGEST_CHAIN,
    AnyCaseDataType,
    AnyCaseVersioningMode,
    DataType,
    VersioningMode,
)
from dataprovider.places import is_inside, is_remote
from dataprovider.plugins import globs
from dataprovider.plugins.builtin.scanning import RegularExpression
from dataprovider.plugins.builtin.tidying import Acknowledge, Delete, Move
from dataprovider.plugins.stand_in import StandIn
from dataprovider.plugins.step import Step
from dataprovider.sources.scan_path import Place, ScanPath

# Programs give these names to files that they are still writing or downloading.
UNFINISHED = ("*.tmp", "*.part", "*.partial", "*.filepart", "*.crdownload")
_OF_WINDOWS = ("thumbs.db", "ehthumbs.db", "desktop.ini", "*:zone.identifier")
_OF_NTFS = ("$recycle.bin", "recycler", "system volume information", "found.000")
_OF_MACOS = ("__macosx", "icon\r", "network trash folder", "temporary items")
_OF_NAS_BOXES = ("@eadir", "#recycle", "#snapshot", "@recycle", "@recently-snapshot", "~snapshot")
# Operating systems, editors and file servers leave these names in folders. They are not data.
LITTER = (*_OF_WINDOWS, *_OF_MACOS, *_OF_NAS_BOXES, *_OF_NTFS, "~$*", "*~", "lost+found")

Glob = Annotated[str, AfterValidator(globs.checked)]
LateFiles = Annotated[Literal["acquire", "skip"], any_case(["acquire", "skip"], "a choice")]


def _algorithm(name: object) -> str:
    if (found := checksums.any_algorithm_named(str(name))) not in checksums.OF_CHAINS:
        raise ValueError(not_one_of(str(name), checksums.OF_CHAINS, "a checksum for a chain"))
    return str(found)


class Count(Options):
    """How many files of one kind a product must have. A bare number means exactly that many."""

    min: PositiveInt = 1
    max: PositiveInt | None = None

    @classmethod
    def _expand(cls, value: Any) -> Any:
        return value if isinstance(value, dict) else {"min": value, "max": value}

    @model_validator(mode="after")
    def _is_in_order(self) -> Self:
        require_in_order(self.min, self.max)
        return self


class FileKind(Options):
    paths: list[ScanPath] = Field(min_length=1)
    glob: list[Glob] = []
    folders: list[Glob] = []
    scan: fields.ScanStep = Field(default="glob", validate_default=True)
    recursive: bool = True
    ignore: list[Glob] | None = None
    unfinished: list[Glob] | None = None
    whole: bool = False
    type: AnyCaseDataType = DataType.RAWDATA
    mime_type: Annotated[str, Field(min_length=1)] | None = None
    mandatory: bool = True
    count: Count = Field(default=1, validate_default=True)
    product: fields.ProductStep | None = None
    validators: list[fields.ValidateStep] = Field(default=[], alias="validate")

    @model_validator(mode="after")
    def _apply_glob(self) -> Self:
        """Refuses keys that do not go together, and passes `glob` on to the default scan plugin."""
        given = [key for key in ("glob", "folders") if getattr(self, key)]
        given += ["scan"] if "scan" in self.model_fields_set else []
        if len(given) > 1:
            raise ValueError(f"has both `{given[0]}` and `{given[1]}`. Keep one.")
        if self.unfinished is not None and not self.folders:
            raise ValueError("`unfinished` goes with `folders`. For files, use `ignore`.")
        if self.whole and not self.folders:
            raise ValueError("`whole` goes with `folders`.")
        if not all(pattern.strip("./ ") for pattern in self.folders):
            raise ValueError('`folders` matches below the scan path. For each folder, write "*".')
        if self.glob:
            plugin = self.scan.plugin.model_copy(update={"pattern": self.glob})
            self.scan = Step(plugin, "scan_files")
        if len(self.roots) < len(self.paths):
            raise ValueError("lists the same path twice.")
        reads_its_folder = self.scan.needs("root") or self.scan.needs("scan")
        is_loaded = not isinstance(self.scan.plugin, StandIn)
        if reads_its_folder and is_loaded and any(map(is_remote, self.roots)):
            raise ValueError(f"the scan {self.scan.name} reads its folder, which must be local.")
        return self

    def may_take(self, root: str, path: str, is_folder: bool = False) -> bool:
        """Returns whether this kind could take a file or folder that is found under `root`.

        Only the scan paths and globs are considered. A kind with a scan plugin has no glob, so any
        file under its roots counts as a match.
        """
        is_matched = self.patterns.match(last_part(path), below(path, root) or "")
        return root in self.roots and is_matched and is_folder == bool(self.folders)

    def matches(self, path: str, is_folder: bool) -> bool:
        """Returns whether this kind takes the file or folder at a path, under any of its roots.

        Of the scan plugins, only `regex` is asked. Any other is assumed to take every file.
        """
        plugin, name = self.scan.plugin, last_part(path)
        if isinstance(plugin, RegularExpression) and not plugin.pattern.fullmatch(name):
            return False
        return any(
            (relative := below(path, root))
            and (self.recursive or "/" not in relative)
            and self.may_take(root, path, is_folder)
            for root in self.roots
        )

    def folder_around(self, root: str, path: str) -> str | None:
        """Returns the outermost folder above `path` that this kind would take whole, or None."""
        above = [*folders_above(below(path, root) or "")] if self.folders else []
        for relative in reversed(above if self.recursive else above[-1:]):
            if self.patterns.match(last_part(relative), relative):
                return os.path.join(root, relative)
        return None

    @cached_property
    def usually_ignored(self) -> list[str]:
        """Returns the globs that are ignored by default. They match in any letter case.

        The list is empty if `ignore` is set. A glob for unfinished files or litter is left out if
        the kind's own `glob` asks for exactly that pattern.
        """
        asked = {pattern.lower() for pattern in self.glob}
        usual = [".*", *(glob for glob in (*UNFINISHED, *LITTER) if glob not in asked)]
        return usual if self.ignore is None else []

    @cached_property
    def ignored(self) -> globs.Globs:
        return globs.Globs(self.ignore or (), self.usually_ignored)

    @cached_property
    def patterns(self) -> globs.Globs:
        return globs.Globs(self.folders or self.glob or ["*"])

    @cached_property
    def roots(self) -> set[str]:
        return {str(scan_path.path) for scan_path in self.paths}


class SizeLimits(Options):
    min: Size | None = None
    max: Size | None = None


class StorageChoice(Options):
    name: fields.StorageName
    store_path: StorePath = ""
    target_types: list[AnyCaseDataType] = []
    size: SizeLimits | None = None

    @classmethod
    def _expand(cls, value: Any) -> Any:
        return value if isinstance(value, dict) else {"name": value}

    def to_json(self) -> Json:
        """Returns this choice as an entry of `storages` in a request's metadata."""
        size = {"size": self.size.model_dump(exclude_none=True)} if self.size else {}
        where = {"pluginBusinessId": self.name, "storePath": self.store_path}
        return {**where, "targetTypes": self.target_types, **size}


class Chain(Options):
    active: bool = True
    formerly: list[Label] = []
    collection: Label | None = None
    schedule: fields.ScheduleField | None = None
    watch: bool = False
    settle: Duration = 2
    late_files: LateFiles = "acquire"
    files: dict[Label, FileKind] = Field(min_length=1)
    validators: list[fields.ValidateStep] = Field(
        default=["readable"],
        alias="validate",
        validate_default=True,
    )
    manifest: fields.ManifestStep | None = None
    product: fields.ProductStep | None = None
    sip: list[fields.SipStep] = []
    post_process: list[fields.PostProcessStep] = []
    receipts: Place | None = None
    wait_for_optional: Duration = 0
    timeout: Annotated[Duration, Field(gt=0)] | None = None
    overdue_after: Duration = 3600
    ingest_chain: fields.IngestChainName = DEFAULT_INGEST_CHAIN
    versioning: AnyCaseVersioningMode = VersioningMode.INC_VERSION
    replace_errors: bool = True
    categories: list[Label] = []
    model: fields.ModelName | None = None
    storages: list[StorageChoice] = []
    reference: Label | None = None
    checksum: Annotated[str, BeforeValidator(_algorithm)] = "MD5"
    expect: Expectation | None = None
    spool: Annotated[Size, Field(gt=0)] = 10 * 1000**3

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        all_are_named = self.product or all(kind.product for kind in self.files.values())
        if len(self.files) > 1 and not all_are_named:
            raise ValueError(
                "`product` is required with several kinds of file, to say which belong together. "
                "Try: product: {plugin: filename, remove_extension: true}"
            )
        if self.reference and self.storages:
            raise ValueError("has both `reference` and `storages`. Keep one.")
        if self.manifest and not self.has_folders:
            raise ValueError(
                "`manifest` checks folders. Give a kind of file `folders`, not `glob`."
            )
        for name, file_kind in self.files.items():
            if not file_kind.folders:
                continue
            for step in self.validators + file_kind.validators:
                if step.is_built_in and step.name in ("image", "mime_type"):
                    raise ValueError(
                        f"{step.name} judges files, and {name} is a kind of folder. Put it under "
                        "the `validate` of a kind of file."
                    )
        for step in self.sip:
            kind = getattr(step.plugin, "file", None)
            if step.is_built_in and kind and kind not in self.files:
                raise ValueError(f"{step.name}: {not_one_of(kind, self.files, 'a kind of file')}")
        return self

    @model_validator(mode="after")
    def _suits_its_servers(self) -> Self:
        if self.watch and self.remote_paths and not self.schedule:
            raise ValueError(
                f"`watch` hears only of local folders, and {next(iter(self.remote_paths))} is on "
                "a server. Add a `schedule` for it, such as 5m."
            )
        on_the_web = [root for root, path in self.remote_paths.items() if path.is_on_the_web]
        for step in self.post_process:
            if on_the_web and isinstance(step.plugin, Acknowledge | Delete | Move):
                raise ValueError(
                    f"{step.name} would write to {on_the_web[0]}, and a web server is only read. "
                    "Take it out of `post_process`, or give that path a chain of its own."
                )
            if isinstance(step.plugin, Move):
                step.plugin.require_reach_from(self.all_roots)
        if self.receipts and is_remote(self.receipts) and not self.root_for_receipts:
            raise ValueError(
                "`receipts` must be a folder, or a URL on the server of one of the chain's scan "
                "paths. A web server is only read."
            )
        return self

    @property
    def root_for_receipts(self) -> str | None:
        """Returns the root of the scan path whose login is used to write receipts to a server.

        Returns None if there are no receipts, if they go to a local folder, or if none of the
        chain's scan paths can write to their server.
        """
        for root, path in self.remote_paths.items():
            if not path.is_on_the_web and is_inside(self.receipts or "", path.url.server):
                return root
        return None

    @property
    def roots(self) -> list[Path]:
        """Returns the folders of the local scan paths. `all_roots` includes the remote ones."""
        return [Path(root) for root in self.all_roots if not is_remote(root)]

    @cached_property
    def all_roots(self) -> list[str]:
        paths = (scan_path.path for kind in self.files.values() for scan_path in kind.paths)
        return list(dict.fromkeys(map(str, paths)))

    @cached_property
    def remote_paths(self) -> dict[str, ScanPath]:
        """Returns the scan paths that are on servers, by root.

        If several kinds share a root, the server is reached with the settings of the scan path that
        sets the most options, not counting `since`.
        """
        paths = (path for kind in self.files.values() for path in kind.paths)
        by_options = sorted(paths, key=lambda path: len(path.model_fields_set - {"since"}))
        return {str(remote.path): remote for remote in by_options if is_remote(str(remote.path))}

    @cached_property
    def looks_for_times(self) -> bool:
        return any(step.name in ("read_metadata", "date_in_name") for step in self.sip)

    @cached_property
    def has_folders(self) -> bool:
        return any(kind.folders for kind in self.files.values())

    @cached_property
    def removes_sources(self) -> bool:
        return any(step.name in ("delete", "move") for step in self.post_process)

    def manifests_of(self, kind: str) -> list[Step]:
        """Returns the steps that list the files which a folder of this kind must hold.

        These are the chain's `manifest`, and each validator that has a `list_contents` hook.
        """
        steps = [self.manifest] if self.manifest else []
        validators = self.validators + self.files[kind].validators
        return steps + list(filter(None, (step.at_hook("list_contents") for step in validators)))

    def steps_for(self, kind: str) -> list[Step]:
        """Returns the steps that a new file of this kind passes before it joins its product."""
        own = self.files[kind]
        return list(
            filter(
                None,
                [*self.validators, *own.validators, self.manifest, own.product or self.product],
            )
        )

    @cached_property
    def steps(self) -> list[Step]:
        early = (
            step for name, kind in self.files.items() for step in (kind.scan, *self.steps_for(name))
        )
        return [*early, *self.sip, *self.post_process]

    @cached_property
    def fault(self) -> str | None:
        """Returns the reason why the chain cannot run, or None if it can.

        The reason is that a secret is not set, or that one of its plugins does not load.
        """
        faults = [path.missing_secret for kind in self.files.values() for path in kind.paths]
        faults += [step.plugin.fault for step in self.steps if isinstance(step.plugin, StandIn)]
        return next(filter(None, faults), None)

    def overlaps(self, other: "Chain") -> bool:
        """Returns whether a scan path of either chain is at or below a scan path of the other."""
        pairs = [(ours, theirs) for ours in self.all_roots for theirs in other.all_roots]
        return any(is_inside(ours, theirs) or is_inside(theirs, ours) for ours, theirs in pairs)

    @property
    def half_the_spool(self) -> int:
        """Returns a batch size, in bytes, that leaves room in the spool for the previous batch.

        The spool is the folder in which downloads wait until their product is archived.
        """
        return self.spool // 2 + 1

    def data_type_of(self, kind: str) -> DataType | None:
        return self.files[kind].type if kind in self.files else None

    def output_folders(self) -> list[Path]:
        """Returns the local folders that post-processing writes to."""
        return [
            Path(folder)
            for step in self.post_process
            for root in self.roots
            for folder in step.declared("output_folders", root=root)
        ]

    def output_places(self) -> list[str]:
        """Returns `output_folders`, and the folders on servers that files are moved to."""
        moves = [step.plugin for step in self.post_process if isinstance(step.plugin, Move)]
        on_servers = [move.target_for(root) for move in moves for root in self.remote_paths]
        return [*map(str, self.output_folders()), *on_servers]

    @property
    def has_one_file_per_product(self) -> bool:
        """Returns whether every file is sure to get a product name of its own.

        If so, a product need not wait for the end of the scan, as no other file can join it.
        """
        kind, *others = self.files.values()
        is_named_by_path = not (self.product or kind.product) and not kind.scan.needs("root")
        return not (others or kind.folders) and len(kind.paths) == 1 and is_named_by_path
