"""Converts each of REGARDS' acquisition plugins into the settings that do the same job here."""

import re
import shlex
from collections.abc import Callable
from functools import partial

from dataprovider.config.regards.export_object import ExportObject
from dataprovider.formats import json
from dataprovider.formats.json import Json


def _python_regex(java: str) -> str:
    """Rewrites Java's named groups, `(?<name>...)`, as Python's `(?P<name>...)`."""
    return re.sub(r"\(\?<(?=[A-Za-z])", "(?P<", java)


def _glob(given: ExportObject, recursive: bool) -> Json:
    return {"glob": given.take("glob", str, "*"), "recursive": recursive}


def _regex(given: ExportObject, key: str, recursive: bool) -> Json:
    pattern = _python_regex(given.take(key, str, ".*"))
    return {"scan": {"plugin": "regex", "pattern": pattern}, "recursive": recursive}


def _geojson(given: ExportObject) -> Json:
    scan = {
        "plugin": "geojson_features",
        "feature_id": given.take("featureId"),
        "allow_empty": given.take("allowEmptyFeatures", bool, False),
    }
    return {"scan": scan, "recursive": False}


def _command(given: ExportObject) -> Json:
    line = given.take("customCommand", str, "").replace("${file}", "{file}")
    try:
        words = shlex.split(line)
    except ValueError:
        words = line.split()
    step = {"plugin": "command", "command": words}
    if codes := given.take("expectedCommandResult", list):
        step["exit_codes"] = codes
    if milliseconds := given.take("commandTimeout", int):
        step["timeout"] = f"{milliseconds}ms"
    return {"validate": [step]}


def _filename(given: ExportObject) -> Json:
    step: Json = {"plugin": "filename"}
    if given.take("removeExtension", bool):
        step["remove_extension"] = True
        step["extensions"] = given.take("extensions", list)
        step["anywhere"] = bool(step["extensions"])
    step["prefix"] = given.take("prefix")
    step["max_length"] = given.take("maxLength", int)
    step["max_length_required"] = given.take("maxLengthRequired", bool)
    return {"product": {key: value for key, value in step.items() if value}}


def _pattern(given: ExportObject) -> Json:
    step: Json = {
        "plugin": "pattern",
        "regex": _python_regex(given.take("fileNamePattern", str, "")),
    }
    groups = [int(group) for group in re.findall(r"\d+", given.take("groups", str, ""))]
    step |= {"remove_groups": groups} if groups else {"name": "{0}"}
    return {"product": step | ({"match": "name"} if "/" in step["regex"] else {})}


def _clean_and_acknowledge(given: ExportObject) -> Json:
    acknowledge = {
        "plugin": "acknowledge",
        "folder": given.take("folderAck", str, "ack_regards"),
        "extension": given.take("extensionAck", str, ".regards"),
        "in_root": given.take("createAckIntoRootDirectory", bool, False),
    }
    steps: list[object] = [acknowledge] if given.take("createAck", bool) else []
    return {"post_process": steps + ["delete"] * given.take("cleanFile", bool, False)}


# Each function takes a plugin's parameters, and returns the keys to add to a kind of file or chain.
_COUNTERPARTS: dict[str, Callable[[ExportObject], Json]] = {
    "GlobDiskScanning": partial(_glob, recursive=False),
    "GlobDiskStreamScanning": partial(_glob, recursive=True),
    "RegexDiskScanning": partial(_regex, key="pattern", recursive=False),
    "RegexDiskStreamScanning": partial(_regex, key="regex", recursive=True),
    "GeoJsonFeatureCollectionParserPlugin": _geojson,
    "DefaultFileValidation": lambda _: {"validate": ["readable"]},
    "CustomCommandFileValidationPlugin": _command,
    "DefaultProductPlugin": _filename,
    "ProductNameFromFilePatternPlugin": _pattern,
    "DefaultSIPGeneration": lambda _: {},
    "ReadSIPFromFile": lambda _: {"sip": ["sip_file"]},
    "CleanAndAcknowledgePlugin": _clean_and_acknowledge,
}


def counterpart(owner: ExportObject, key: str) -> Json | None:
    """Returns the settings that replace the REGARDS plugin under `key`.

    The result is None if the plugin has no counterpart. It is empty if there is no plugin under
    `key`, or if the plugin needs no settings here.
    """
    if not (configuration := owner.take(key, dict)):
        return {}
    plugin_id = str(configuration.get("pluginId"))
    parameters = {
        str(json.member(parameter, "name")): json.member(parameter, "value")
        for parameter in json.items(configuration, "parameters")
    }
    given = owner.inner(parameters, plugin_id)
    if configuration.get("active") is False:
        given.note("it was inactive, and is active here.")
    convert = _COUNTERPARTS.get(plugin_id)
    if not convert:
        given.note("it has no counterpart. The chain is inactive until you write a plugin for it.")
    settings = convert(given) if convert else None
    given.finish()
    return settings
