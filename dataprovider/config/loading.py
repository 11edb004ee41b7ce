"""Reads chains.yaml, and reports all of its faults at once."""

import os
import re
import shlex
import time
from collections.abc import Callable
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
from dataprovider.formats.options import MINUTES_OR_MONTHS, Unset, leaves_of, zone_named
from dataprovider.formats.text import read_text
from dataprovider.oais.vocabulary import DEFAULT_INGEST_CHAIN
from dataprovider.plugins.registry import Registry
from dataprovider.plugins.site_files import PluginFiles, plugin_files

Faults = dict[FieldPath, str]

_VARIABLE = re.compile(r"\$(\$?)\{(\w+)(?::-([^}]*))?\}")
_BEFORE_A_PASSWORD = re.compile(r"\s*\w+://[^/@]*:[^/@]*\Z")
_MOST_FAULTS = 50


def load(path: Path, with_plugins: bool = True) -> Config:
    """Reads and validates the file. Raises BadInput, which lists the faults with their lines.

    `with_plugins=False` is for a command that runs no plugin: none is loaded.
    """
    if not path.exists():
        raise BadInput(f"{path} does not exist. {_where_instead(path)}")
    files = plugin_files(Path(os.path.abspath(path)).parent) if with_plugins else None
    read_at = time.time()
    config = parse(read_text(path, yaml.LARGEST), path, files)
    config.read_at = read_at
    return config


def _where_instead(path: Path) -> str:
    """Returns advice for a missing file. It names any namesake in the same folder or above."""
    folder = Path(os.path.abspath(path)).parent
    for above in (folder, *folder.parents):
        for name in (f"{path.stem}.yaml", f"{path.stem}.yml"):
            if os.path.isfile(other := above / name):
                flag = f"`-c {shlex.quote(os.path.relpath(other))}`"
                way = "Rename it" if above == folder else f"Go to {above}"
                return f"There is {other}. {way}, or give {flag}."
    return "Run `dataprovider init`, or give -c FILE."


def parse(text: str, path: Path, plugins: PluginFiles | None = ()) -> Config:
    """Validates the text of a chains.yaml. If `plugins` is None, not even the built-ins load."""
    document = yaml.YamlDocument(text, str(path), keeps_spellings=True)
    if not isinstance(document.value, dict):
        raise BadInput(f"{path}:1: it needs keys such as `chains:`. See `dataprovider init`.")

    def located(at: FieldPath, text: str) -> str:
        return f"{path}:{document.line_of(at)}: {dotted(at)}: {text}"

    settings = _expanded(document.value, (), located)
    registry = Registry(plugins)
    reading = Reading(text, Path(os.path.abspath(path)), plugins, registry.faults, {}, [])
    context = _context(settings, path)
    context.update(registry=registry, reading=reading)
    faults: Faults = {}
    try:
        config = Config.model_validate(settings, context=context)
        faults.update((at, located(at, fault)) for at, fault in config.conflicts())
    except ValidationError as error:
        for at, fault in faults_of(error):
            # pydantic adds "[key]" to the path when the fault is in the key of a mapping.
            at = tuple(key for key in at if key != "[key]")
            faults.setdefault(at, located(at, fault))
    # An unset variable makes the whole file invalid, unless validation has marked it as a secret of
    # one chain. Then only that chain is stopped.
    for at, value in leaves_of(settings):
        if isinstance(value, Unset) and (value.is_fatal or at[0] != "chains"):
            faults[at] = value.fault
        elif isinstance(value, Unset):
            reading.missing_secrets.setdefault(str(at[1]), []).append(value.fault)
    if not faults:
        for at, value in _places_of(context["ambiguous_durations"], settings).items():
            warning = f'"{value}" is read as minutes, not as months. {MINUTES_OR_MONTHS}'
            reading.warnings.append(located(at, warning))
        if str(settings.get("keep_deleted")).isdecimal() and 0 < config.keep_deleted < 3600:
            value = settings["keep_deleted"]
            warning = f'"{value}" is read as seconds. For days, write {value}d.'
            reading.warnings.append(located(("keep_deleted",), warning))
        return config
    lines = [faults[at] for at in sorted(faults, key=document.line_of)]
    if len(lines) > _MOST_FAULTS:
        lines[_MOST_FAULTS:] = [f"{path}: and {len(lines) - _MOST_FAULTS} more faults."]
    raise BadInput(without_passwords("\n".join(lines)))


def _expanded(value: Any, at: FieldPath, located: Callable[[FieldPath, str], str]) -> Any:
    """Returns the settings with environment variables put in for `${NAME}` and `${NAME:-default}`.

    `$${NAME}` stands for the literal text `${NAME}`. A string that names an unset variable with no
    default is returned as an `Unset`. An empty `database` or `broker` becomes None.
    """
    unset: list[re.Match[str]] = []

    def replacement(found: re.Match[str]) -> str:
        escaped, name, default = found.groups()
        if escaped:
            return found[0][1:]
        if default is None and name not in os.environ:
            unset.append(found)
        return os.environ.get(name) or default or ""

    if isinstance(value, dict):
        return {key: _expanded(inner, (*at, key), located) for key, inner in value.items()}
    if isinstance(value, list):
        return [_expanded(inner, (*at, index), located) for index, inner in enumerate(value)]
    if not isinstance(value, str):
        return value
    text = _VARIABLE.sub(replacement, value)
    if not unset:
        return None if not text and at in (("database",), ("broker",)) else text
    lacking, name = Unset(text), unset[-1][2]
    advice = f"Set it, or write ${{{name}:-default}}."
    lacking.fault = located(at, f"the variable {name} is not set. {advice}")
    lacking.is_in_a_password = all(
        _BEFORE_A_PASSWORD.match(value[: variable.start()]) for variable in unset
    )
    return lacking


def _places_of(values: list[tuple[str, str]], settings: dict[str, Any]) -> dict[FieldPath, str]:
    """Returns where each (key, text) pair was written in the settings, as texts by field path.

    A value that was written in a short form, such as `expect: 6M`, is not under its key. If no
    place has both the key and the text, every place with that text is returned.
    """
    places: dict[FieldPath, str] = {}
    for key, text in values:
        alike = [at for at, value in leaves_of(settings) if value == text]
        places |= dict.fromkeys([at for at in alike if at[-1] == key] or alike, text)
    return places


def _context(settings: dict[str, Any], path: Path) -> dict[str, Any]:
    """Returns the validation context: the facts that one part of the file needs about the others.

    They are read from the raw settings, before any part is validated. The names of storages, ingest
    chains and models are None if the ingest is not embedded.
    """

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
    context |= {"folder": folder, "zone": UTC, "ambiguous_durations": []}
    with suppress(ValueError):
        context["zone"] = zone_named(settings.get("timezone") or "UTC")
    return context
