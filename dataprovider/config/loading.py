"""Reads chains.yaml, and reports all of its faults at once."""

import os
import re
import shlex
from contextlib import suppress
from datetime import UTC
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from dataprovider.config.settings import Config, Reading
from dataprovider.errors import BadInput, without_passwords
from dataprovider.formats import yaml
from dataprovider.formats.faults import FieldPath, dotted, faults_of
from dataprovider.formats.json import member
from dataprovider.formats.options import zone_named
from dataprovider.formats.text import read_text
from dataprovider.oais.vocabulary import DEFAULT_INGEST_CHAIN
from dataprovider.plugins.registry import Registry
from dataprovider.plugins.site_files import PluginFiles, plugin_files

Faults = dict[FieldPath, str]

_VARIABLE = re.compile(r"\$(\$?)\{(\w+)(?::-([^}]*))?\}")
_MOST_FAULTS = 50


def load(path: Path, with_plugins: bool = True) -> Config:
    if not path.exists():
        raise BadInput(f"{path} does not exist. {_where_instead(path)}")
    files = plugin_files(Path(os.path.abspath(path)).parent) if with_plugins else None
    return parse(read_text(path, yaml.LARGEST), path, files)


def _where_instead(path: Path) -> str:
    folder = Path(os.path.abspath(path)).parent
    for above in (folder, *folder.parents):
        for name in (f"{path.stem}.yaml", f"{path.stem}.yml"):
            if os.path.isfile(other := above / name):
                flag = f"`-c {shlex.quote(os.path.relpath(other))}`"
                way = "Rename it" if above == folder else f"Go to {above}"
                return f"There is {other}. {way}, or give {flag}."
    return "Run `dataprovider init`, or give -c FILE."


def parse(text: str, path: Path, plugins: PluginFiles | None = ()) -> Config:
    document = yaml.YamlDocument(text, str(path), keeps_spellings=True)
    if not isinstance(document.value, dict):
        raise BadInput(f"{path}:1: it needs keys such as `chains:`. See `dataprovider init`.")
    faults: Faults = {}
    settings = _expanded(document.value, (), faults)
    registry = Registry(plugins)
    reading = Reading(text, Path(os.path.abspath(path)), plugins, registry.faults)
    context = _context(settings, path) | {"registry": registry, "reading": reading}
    try:
        config = Config.model_validate(settings, context=context)
        faults.update(config.conflicts())
    except ValidationError as error:
        for at, fault in faults_of(error):
            faults.setdefault(tuple(key for key in at if key != "[key]"), fault)
    if not faults:
        return config
    lines = [
        f"{path}:{document.line_of(at)}: {dotted(at)}: {faults[at]}"
        for at in sorted(faults, key=document.line_of)
    ]
    if len(lines) > _MOST_FAULTS:
        lines[_MOST_FAULTS:] = [f"{path}: and {len(lines) - _MOST_FAULTS} more faults."]
    raise BadInput(without_passwords("\n".join(lines)))


def _expanded(value: Any, at: FieldPath, faults: Faults) -> Any:
    """Replaces `${NAME}` and `${NAME:-default}`. `$${NAME}` stands for the text `${NAME}`."""

    def replacement(found: re.Match[str]) -> str:
        escaped, name, default = found.groups()
        if escaped:
            return found[0][1:]
        if default is None and name not in os.environ:
            faults[at] = f"the variable {name} is not set. Set it, or write ${{{name}:-default}}."
        return os.environ.get(name) or default or ""

    if isinstance(value, dict):
        return {key: _expanded(inner, (*at, key), faults) for key, inner in value.items()}
    if isinstance(value, list):
        return [_expanded(inner, (*at, index), faults) for index, inner in enumerate(value)]
    if isinstance(value, str):
        text = _VARIABLE.sub(replacement, value)
        return None if not text and at in (("database",), ("broker",)) else text
    return value


def _context(settings: dict[str, Any], path: Path) -> dict[str, Any]:
    """What one part of the file needs to know of the others, read before any is validated."""

    def names_under(*keys: str) -> list[str]:
        section = member(settings, *keys)
        return list(section) if isinstance(section, dict) else []

    folder = Path(os.path.abspath(path)).parent
    context: dict[str, Any] = {
        "storages": names_under("storages") or ["Local"],
        "ingest_chains": [DEFAULT_INGEST_CHAIN, *names_under("ingest", "chains")],
        "models": names_under("ingest", "models"),
    }
    if str(member(settings, "ingest", "embedded")).lower() in ("false", "no", "off", "0"):
        context = dict.fromkeys(context)
    context |= {"folder": folder, "zone": UTC}
    with suppress(ValueError):
        context["zone"] = zone_named(settings.get("timezone") or "UTC")
    return context
