"""The top level of chains.yaml."""

import time
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, NamedTuple, Self
from zoneinfo import ZoneInfo

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    PlainValidator,
    PositiveInt,
    PrivateAttr,
    ValidationInfo,
    model_validator,
)

from dataprovider.config import fields
from dataprovider.config.chain import Chain, StorageChoice
from dataprovider.config.collection import CollectionSettings
from dataprovider.config.model_schema import ModelSchema
from dataprovider.config.recipient import Recipient
from dataprovider.config.users import User
from dataprovider.config.web_settings import WebSettings
from dataprovider.content.quick_checks import QuickChecks
from dataprovider.errors import NotFound
from dataprovider.formats.faults import FieldPath, not_one_of
from dataprovider.formats.json import Json
from dataprovider.formats.options import Duration, Options, Size, zone_named
from dataprovider.formats.server_url import Endpoint, url_with
from dataprovider.oais.metadata import Label
from dataprovider.oais.vocabulary import DEFAULT_INGEST_CHAIN
from dataprovider.places import is_inside
from dataprovider.plugins.site_files import PluginFiles
from dataprovider.sources.scan_path import ScanPath


def _tenant(name: str) -> str:
    if not (name.isascii() and name.replace("-", "").replace("_", "").replace(".", "").isalnum()):
        raise ValueError("may hold only letters, digits, ., - and _, since it is part of URNs.")
    return name


def _per_second(size: object) -> str:
    return str(size).removesuffix("/s")


def _model(path: object, info: ValidationInfo) -> ModelSchema:
    return ModelSchema((info.context or {})["folder"] / Path(str(path)).expanduser())


class AuditSettings(Options):
    every: Annotated[Duration, Field(gt=0)]
    rate: Annotated[Size, BeforeValidator(_per_second), Field(gt=0)] | None = None
    repair: bool = False

    @classmethod
    def _expand(cls, value: Any) -> Any:
        return value if isinstance(value, dict) else {"every": value}


class StorageSettings(Options):
    path: Path | None = None
    url: Annotated[str, url_with("s3")] | None = None
    endpoint: Endpoint | None = None
    connections: int = Field(default=32, ge=1, le=256)
    audit: AuditSettings | None = None

    @classmethod
    def _expand(cls, value: Any) -> Any:
        if isinstance(value, str):
            return {"url" if "://" in value else "path": value}
        return value

    @model_validator(mode="after")
    def _has_one_place(self) -> Self:
        if (self.path is None) == (self.url is None):
            raise ValueError("needs either `path` or `url`.")
        if self.path and "connections" in self.model_fields_set:
            raise ValueError("`connections` is only for a storage with a `url`.")
        return self


class IngestChain(Options):
    validators: list[fields.ValidateSipStep] = Field(default=[], alias="validate")
    enrich: list[fields.EnrichStep] = []

    @classmethod
    def _expand(cls, value: Any) -> Any:
        return {} if value is None else value


class IngestSettings(Options):
    embedded: bool = True
    read_roots: list[Path] = []
    chains: dict[Label, IngestChain] = {}
    models: dict[Label, Annotated[ModelSchema, PlainValidator(_model)]] = {}

    @cached_property
    def has_risky_steps(self) -> bool:
        """Returns whether any ingest chain runs code that is not ours, and so needs a worker."""
        return any(
            step.is_risky
            for chain in self.chains.values()
            for step in chain.validators + chain.enrich
        )

    @model_validator(mode="after")
    def _add_default_chain(self) -> Self:
        self.chains.setdefault(DEFAULT_INGEST_CHAIN, IngestChain())
        return self


class Reading(NamedTuple):
    """The text and files that a configuration was read from, and its faults that are not fatal."""

    text: str
    path: Path
    plugin_files: PluginFiles | None  # This is None if no plugins were loaded.
    plugin_faults: list[str]
    # For each chain that needs a secret whose variable is not set, this holds the error messages.
    missing_secrets: dict[str, list[str]]
    warnings: list[str]


class Config(Options):
    tenant: Annotated[Label, AfterValidator(_tenant)] = "default"
    state_dir: Path = Field(default=Path(".dataprovider"), validate_default=True)
    database: Annotated[str, url_with("postgresql", "postgres", "postgresql+psycopg")] | None = None
    broker: Annotated[str, url_with("amqp", "amqps")] | None = None
    keep_deleted: Duration = 0
    notify: list[Recipient] = []
    workers: PositiveInt | None = None
    timezone: Annotated[ZoneInfo, PlainValidator(zone_named)] = ZoneInfo("UTC")
    storages: dict[Label, StorageSettings] = Field(
        default={"Local": "archive"},
        min_length=1,
        validate_default=True,
    )
    ingest: IngestSettings = Field(default_factory=IngestSettings)
    web: WebSettings = Field(default_factory=WebSettings)
    collections: dict[Label, CollectionSettings] = {}
    users: dict[Label, User] = {}
    chains: dict[Label, Chain] = {}
    _folder: Path = PrivateAttr(default_factory=Path)
    _reading: Reading = PrivateAttr()

    @model_validator(mode="after")
    def _follow_renamed_chains(self) -> Self:
        for recipient in self.notify:
            if recipient.chains:
                recipient.chains = [
                    now for name in recipient.chains for now in self.heirs_of(name) or [name]
                ]
        return self

    @model_validator(mode="after")
    def _note_the_folder(self, info: ValidationInfo) -> Self:
        self._folder = (info.context or {}).get("folder", self._folder)
        self._reading = (info.context or {})["reading"]
        return self

    @property
    def reading(self) -> Reading:
        return self._reading

    @cached_property
    def read_at(self) -> float:
        """Returns when chains.yaml was read by this process, or by the one that it works for."""
        return time.time()

    @property
    def folder(self) -> Path:
        """Returns the folder of chains.yaml, from which relative paths start."""
        return self._folder

    @cached_property
    def work_dir(self) -> Path:
        return self.state_dir / "work"

    @cached_property
    def quick_checks(self) -> QuickChecks:
        return QuickChecks(self.state_dir)

    @property
    def own_folders(self) -> list[Path]:
        """Returns the state folder and the local storages, which scans never enter."""
        return [
            self.state_dir,
            *(storage.path for storage in self.storages.values() if storage.path),
        ]

    def own_places_seen_from(self, scan_path: ScanPath | None) -> list[str]:
        """Returns the URLs of the storages at a remote scan path's endpoint.

        If `scan_path` is None, which stands for the local disk, it returns `own_folders`.
        """
        if scan_path is None:
            return list(map(str, self.own_folders))
        endpoint = (scan_path.endpoint or "").rstrip("/")
        return [
            storage.url.rstrip("/")
            for storage in self.storages.values()
            if storage.url and (storage.endpoint or "").rstrip("/") == endpoint
        ]

    def chain(self, name: str) -> Chain:
        if name not in self.chains:
            raise NotFound(not_one_of(name, self.chains, "a chain"))
        return self.chains[name]

    def chain_name(self, name: str) -> str:
        """Returns the present name of a chain, given any of its names. Raises NotFound."""
        if self.was_split(name):
            raise NotFound(f"{name} was split. Name one of: {', '.join(self.heirs_of(name))}.")
        self.chain(name := self.name_now(name))
        return name

    @cached_property
    def _heirs(self) -> dict[str, list[str]]:
        found: dict[str, list[str]] = {}
        for name, chain in self.chains.items():
            for old in dict.fromkeys(chain.formerly):
                found.setdefault(old, []).append(name)
        return found

    def heirs_of(self, name: str) -> list[str]:
        """Returns the chains that list `name` under `formerly`."""
        return self._heirs.get(name, [])

    def was_split(self, name: str) -> bool:
        return len(self.heirs_of(name)) > 1

    def name_now(self, name: str) -> str:
        """Returns the name of the one chain that lists `name` under `formerly`, or else `name`."""
        return heirs[0] if len(heirs := self.heirs_of(name)) == 1 else name

    def heir_for(self, name: str, sources: Sequence[tuple[str, bool]]) -> str:
        """Returns the chain that takes a product of the split chain `name`.

        Each of `sources` is a path of the product, and whether it is a folder. The chain that
        matches the most of them takes the product. If there is no such chain, `name` is returned.
        """
        matched = {
            heir: sum(
                any(kind.matches(*source) for kind in self.chains[heir].files.values())
                for source in sources
            )
            for heir in self.heirs_of(name)
        }
        best = [heir for heir, count in matched.items() if count == max(matched.values()) > 0]
        return best[0] if len(best) == 1 else name

    def names_of(self, name: str) -> list[str]:
        """Returns every name that a chain has had, given any of them. Its present name is first.

        Records and requests keep the name that the chain had when they were made, so a filter on a
        chain must accept them all. A name that belongs to no chain, such as a client's, is returned
        alone. The name of a split chain stands for all its heirs, but for none of them alone.
        """
        if self.was_split(name):
            return [name, *(own for heir in self.heirs_of(name) for own in self.names_of(heir))]
        chain = self.chains.get(name := self.name_now(name))
        return (
            [name, *(old for old in chain.formerly if not self.was_split(old))] if chain else [name]
        )

    def is_a_chain(self, name: str) -> bool:
        return name in self.chains or bool(self.heirs_of(name))

    @cached_property
    def collection_names(self) -> list[str]:
        """Returns the collections that chains feed, and then those that are only described."""
        fed = (chain.collection or name for name, chain in self.chains.items())
        return list(dict.fromkeys([*fed, *self.collections]))

    def collection_fed_by(self, name: str) -> str | None:
        """Returns the collection of the chain with this name or former name, or None if none."""
        chain = self.chains.get(name := self.name_now(name))
        return (chain.collection or name) if chain else None

    def collection_now(self, name: str) -> str:
        """Returns a collection's present name. One that was named after a chain follows it."""
        return name if name in self.collection_names else self.collection_fed_by(name) or name

    def collection(self, name: str) -> CollectionSettings:
        """Returns a collection's settings, which are the defaults if chains.yaml has none."""
        return self.collections.get(name) or CollectionSettings.model_construct()

    @cached_property
    def public_collections(self) -> list[str]:
        return [name for name, settings in self.collections.items() if settings.is_public]

    def targets_of(self, name: str) -> list[Json]:
        """Returns a chain's storages, in the form that a request's metadata lists them.

        A chain that names none uses the site's first storage. A chain with `reference` has none.
        """
        chain = self.chain(name)
        first = StorageChoice.model_construct(name=next(iter(self.storages)))
        choices = chain.storages or ([] if chain.reference else [first])
        return [choice.to_json() for choice in choices]

    def chains_in(self, storage: str) -> list[str]:
        """Returns the names of the chains that store their files in this storage."""
        return [
            name
            for name in self.chains
            if any(target["pluginBusinessId"] == storage for target in self.targets_of(name))
        ]

    def conflicts(self) -> list[tuple[FieldPath, str]]:
        """Returns a fault for each setting that is valid alone but conflicts with another."""
        found: list[tuple[FieldPath, str]] = []
        if not self.ingest.embedded and not self.broker:
            found.append((("ingest", "embedded"), "false needs a `broker` to reach the ingest."))
        for name, chain in self.chains.items():
            if chain.checksum != "MD5" and not self.ingest.embedded:
                fault = "must be MD5 with an external ingest: REGARDS takes no other."
                found.append((("chains", name, "checksum"), fault))
            for old in chain.formerly:
                if old in self.chains:
                    fault = f'"{old}" is in use as the name of a chain.'
                    found.append((("chains", name, "formerly"), fault))
            for root in chain.roots:
                for own in self.own_folders:
                    if is_inside(str(root), str(own)):
                        fault = f"{root} is inside {own}, which scans never enter."
                        found.append((("chains", name, "files"), fault))
            login = chain.remote_paths.get(chain.root_for_receipts or "")
            for place in self.own_places_seen_from(login):
                if chain.receipts and is_inside(chain.receipts, place):
                    fault = f"is inside {place}, where only dataprovider's own files belong."
                    found.append((("chains", name, "receipts"), fault))
        for number, recipient in enumerate(self.notify):
            if any(earlier.key == recipient.key for earlier in self.notify[:number]):
                found.append(
                    (("notify", number), "has the URL of an earlier entry. Make them one.")
                )
            for name in recipient.chains or ():
                if name not in self.chains:
                    found.append(
                        (("notify", number, "chains"), not_one_of(name, self.chains, "a chain"))
                    )
        owners: dict[str, str] = {}
        for name, user in self.users.items():
            if (first := owners.setdefault(user.token, name)) != name:
                found.append((("users", name, "token"), f"is that of {first} too. Make another."))
        for name, storage in self.storages.items():
            others = list(self.own_folders)
            if storage.path:
                others.remove(storage.path)
            for other in others:
                if storage.path and (
                    is_inside(str(storage.path), str(other)) or storage.path in other.parents
                ):
                    found.append((("storages", name), f"overlaps {other}. Give it its own folder."))
        return found
