"""Converts a whole REGARDS export: its chains, and the storages and ingest chains they name."""

import re
from io import StringIO
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML

from dataprovider.config import loading
from dataprovider.config.regards.counterparts import counterpart
from dataprovider.config.regards.export_object import ExportObject
from dataprovider.errors import BadInput
from dataprovider.formats import json
from dataprovider.formats.json import Json
from dataprovider.formats.text import read_text
from dataprovider.names import as_line
from dataprovider.oais.metadata import LONGEST_LABEL
from dataprovider.oais.vocabulary import DEFAULT_INGEST_CHAIN

_CHAIN_PLUGINS = (
    "validationPluginConf",
    "productPluginConf",
    "generateSipPluginConf",
    "postProcessSipPluginConf",
)
_DIFFERENT_DEFAULTS = (
    "Unlike REGARDS, these chains pass over hidden and partial files (see `ignore`), and take "
    "files that arrive with an old date, back to `since` (see `late_files`)."
)


def convert(path: Path) -> tuple[str, list[str]]:
    """Returns the text of a chains.yaml, and notes on everything that was not carried over.

    The notes are also written as comments at the top of the text.
    """
    export = json.parse(json.without_comments(read_text(path)).encode(), str(path))
    notes: list[str] = []
    chains: dict[str, Json] = {}
    for module in json.items(export, "modules"):
        for entry in json.items(module, "configuration"):
            if not str(key := json.member(entry, "key")).endswith("AcquisitionProcessingChain"):
                notes.append(f"{key} is not an acquisition chain, and is not carried over.")
                continue
            label = str(json.member(entry, "value", "label") or "chain")
            source = ExportObject(entry.get("value"), label, notes)
            source.take("label")
            # The label is cut short enough to leave room for a suffix such as `_2`.
            if (name := _unused(label[: LONGEST_LABEL - 4], chains)) != label:
                source.note(f'it is named "{name}" here.')
            chains[name] = _chain(source)
    if not chains:
        raise BadInput(f"{path}: it holds no acquisition chain under `modules[].configuration`.")
    text = _as_yaml(_with_what_chains_name(chains, notes))
    try:
        loading.parse(text, Path("/nowhere/chains.yaml"))
    except BadInput as problem:
        notes += [f"To fix by hand: {line.partition(' ')[2]}" for line in str(problem).split("\n")]
    notes.append(_DIFFERENT_DEFAULTS)
    return "".join(f"# {as_line(note)}\n" for note in notes) + "\n" + text, notes


def _chain(source: ExportObject) -> Json:
    chain: Json = {"active": source.take("active", bool, True)}
    periodicity = source.take("periodicity")
    if source.take("mode", str, "MANUAL").upper() == "AUTO":
        chain["schedule"] = periodicity
    elif periodicity:
        source.note(f'its mode is MANUAL, so its periodicity "{periodicity}" is not a schedule.')
    chain["files"] = {}
    for info in source.each("fileInfos"):
        comment, data_type = info.take("comment", str, ""), info.take("dataType", str, "RAWDATA")
        name = re.sub(r"\W+", "_", comment.lower()).strip("_")[:60] or data_type.lower()
        kind: Json = {"paths": [_scan_path(folder) for folder in info.each("scanDirInfo")]}
        _add(counterpart(info, "scanPlugin"), kind, chain)
        kind |= {"type": data_type, "mime_type": info.take("mimeType")}
        kind["mandatory"] = info.take("mandatory", bool, True)
        chain["files"][_unused(name, chain["files"])] = kind
        info.finish()
    for key in _CHAIN_PLUGINS:
        _add(counterpart(source, key), chain, chain)
    chain.setdefault("product", "filename")
    chain["ingest_chain"] = source.take("ingestChain", str, DEFAULT_INGEST_CHAIN)
    chain["versioning"] = source.take("versioningMode")
    chain["categories"] = source.take("categories", list, []) + source.take("category", list, [])
    if source.take("productsStored", bool, True):
        chain["storages"] = [_storage(storage) for storage in source.each("storages")]
    else:
        chain["reference"] = source.take("referenceLocation", str, "reference")
    source.finish()
    return chain


def _add(settings: Json | None, to: Json, chain: Json) -> None:
    """Adds a converted plugin's settings to `to`. None means that it has no counterpart here."""
    if settings is None:
        # The chain would not do the same as in REGARDS, so it must not run unattended.
        chain["active"] = False
    to.update(settings or {})


def _scan_path(source: ExportObject) -> Json:
    found = {"path": source.take("scannedDirectory"), "since": source.take("lastModificationDate")}
    source.finish()
    return found


def _storage(source: ExportObject) -> Json:
    found = {
        "name": source.take("pluginBusinessId", str, "Local"),
        "store_path": source.take("storePath"),
        "target_types": source.take("targetTypes", list),
        "size": source.take("size", dict),
    }
    source.finish()
    return found


def _with_what_chains_name(chains: dict[str, Json], notes: list[str]) -> Json:
    """Returns the whole settings: the chains, and the storages and ingest chains that they name.

    An export has only the names of storages and ingest chains, not their settings. So each one gets
    default settings, and a note that says so.
    """
    names = dict.fromkeys(
        storage["name"] for chain in chains.values() for storage in chain.get("storages", ())
    )
    storages = {}
    for name in names:
        folder = "archive" if len(names) == 1 else "archive-" + re.sub(r"\W+", "_", name)
        storages[name] = {"path": folder}
        notes.append(f"Storage {name}: its location is not in the export. It is ./{folder} here.")
    ingest_chains = {chain["ingest_chain"] for chain in chains.values()} - {DEFAULT_INGEST_CHAIN}
    for name in sorted(ingest_chains):
        notes.append(f"Ingest chain {name}: its plugins are not in the export. It has none here.")
    settings: Json = _tidied({"storages": storages, "chains": chains})
    if ingest_chains:
        settings = {"ingest": {"chains": {name: {} for name in sorted(ingest_chains)}}} | settings
    return settings


def _unused(name: str, taken: Json) -> str:
    """Returns `name`, or if that is taken, the first of `name_2`, `name_3`, ... that is free."""
    numbered = (f"{name}_{number}" for number in range(2, len(taken) + 3))
    return next(candidate for candidate in (name, *numbered) if candidate not in taken)


def _tidied(value: Any) -> Any:
    """Drops empty settings, and escapes any `${NAME}` so that it is not read as a variable."""
    if isinstance(value, dict):
        return {key: _tidied(inner) for key, inner in value.items() if inner not in (None, [], {})}
    if isinstance(value, list):
        return [_tidied(inner) for inner in value]
    return re.sub(r"(\$\{\w+)", r"$\1", value) if isinstance(value, str) else value


def _as_yaml(settings: Json) -> str:
    writer, text = YAML(), StringIO()
    writer.indent(mapping=2, sequence=4, offset=2)
    writer.width = 4096
    writer.dump(settings, text)
    return text.getvalue()
