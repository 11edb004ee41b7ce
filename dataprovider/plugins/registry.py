"""Finds plugins, and builds the steps of a chain from them.

A plugin is built in, comes from an installed package's entry point, or is in one of the site's
`plugins/*.py` files beside chains.yaml.
"""

import difflib
import inspect
import os
import pkgutil
import re
from dataclasses import dataclass
from importlib import import_module, metadata
from types import ModuleType
from typing import Any

import pluggy
from pydantic_core import to_jsonable_python

from dataprovider.errors import BadInput, cause, suggestion
from dataprovider.formats.json import Json
from dataprovider.formats.options import Unset, leaves_of
from dataprovider.plugins import builtin, readers
from dataprovider.plugins.hooks import DECLARATIONS, PROJECT, Hooks, Plugin
from dataprovider.plugins.site_files import PluginFiles, load_file
from dataprovider.plugins.stand_in import StandIn
from dataprovider.plugins.step import Step, hooks_of


@dataclass(frozen=True)
class Registered:
    plugin: type[Plugin]
    origin: str


READER = "read_observation"
# This finds the likely names of the plugins in the source of a file that does not load.
_NAME = re.compile(rb"""name\s*=\s*["']([^"']+)""")


class Registry:
    """The plugins that are available, by name.

    If `files` is None, no plugin is loaded at all. That is for commands that run no plugin.
    """

    def __init__(self, files: PluginFiles | None) -> None:
        self.plugins: dict[str, Registered] = {}
        # This has an error message for each plugin file or package that does not load.
        self.faults: list[str] = []
        # This maps each plugin that a broken file seems to define to that file's message.
        self._fault_of: dict[str, str] = {}
        self._is_empty = files is None
        if files is None:
            return
        for module in pkgutil.iter_modules(builtin.__path__):
            self._add_all(import_module(f"{builtin.__name__}.{module.name}"), "built-in")
        for entry_point in metadata.entry_points(group=PROJECT):
            origin = f"package {entry_point.dist.name if entry_point.dist else entry_point.name}"
            try:
                loaded = entry_point.load()
            except (Exception, SystemExit) as error:
                self.faults.append(f"The plugins of {origin} do not load: {cause(error)}")
            else:
                self._add_all(loaded, origin)
        for path, source in files:
            try:
                loaded = load_file(path, source)
            except BadInput as fault:
                self.faults.append(str(fault))
                self._fault_of |= {os.fsdecode(name): str(fault) for name in _NAME.findall(source)}
                # A broken reader stops `read_metadata` too. Otherwise, files in that reader's
                # format would be treated as files of an unknown format.
                if READER.encode() in source:
                    self._fault_of["read_metadata"] = str(fault)
            else:
                self._add_all(loaded, f"plugins/{path.name}")

    def _add_all(self, source: object, origin: str) -> None:
        """Registers a plugin class, or every named plugin class in a module."""
        candidates = vars(source).values() if isinstance(source, ModuleType) else [source]
        for found in candidates:
            if isinstance(found, type) and issubclass(found, Plugin) and found.plugin_name:
                known = self.plugins.setdefault(found.plugin_name, Registered(found, origin))
                # A site's plugin replaces a built-in of the same name, so that adding a built-in
                # never breaks a site.
                if known.plugin is not found and known.origin == "built-in":
                    self.plugins[found.plugin_name] = Registered(found, origin)
                elif known.plugin is not found and not found.__module__.startswith(f"{PROJECT}."):
                    raise BadInput(
                        f'Two plugins are named "{found.plugin_name}": in {known.origin} and in '
                        f"{origin}. Rename one."
                    )

    def readers(self) -> list[Step]:
        """Returns the metadata readers: first the site's and packages', then the built-in ones."""
        own = {
            name: known for name, known in self.plugins.items() if READER in hooks_of(known.plugin)
        }
        rest = (known for name, known in _built_in_readers().items() if name not in own)
        return [Step(known.plugin(), READER) for known in (*own.values(), *rest)]

    def descriptions(self) -> list[Json]:
        """Returns each plugin's name, origin, hooks, summary and options, sorted by name."""
        return [
            {
                "name": name,
                "origin": known.origin,
                "hooks": [hook for hook in hooks_of(known.plugin) if hook not in DECLARATIONS],
                "summary": (known.plugin.__doc__ or "").strip().partition("\n")[0],
                "options": {
                    field.alias or key: {
                        "required": field.is_required(),
                        "default": None
                        if field.is_required()
                        else _plain(field.get_default(call_default_factory=True)),
                    }
                    for key, field in known.plugin.model_fields.items()
                },
            }
            for name, known in sorted((_built_in_readers() | self.plugins).items())
        ]

    def step(self, setting: object, hook: str, context: Any) -> Step:
        """Builds a step from a plugin's name, or from a mapping of `plugin` and its options.

        Raises ValueError if the setting is wrong. If the plugin is not loaded or lacks a secret,
        the step gets a StandIn, which fails when it is called.
        """
        options = dict(setting) if isinstance(setting, dict) else {"plugin": setting}
        name = options.pop("plugin", None)
        if not isinstance(name, str):
            raise ValueError("must be a plugin's name, or a mapping with `plugin` and its options.")
        known = self.plugins.get(name)
        if fault := _missing_secret(known, options) or self._why_not_loaded(name):
            return Step(StandIn(fault=fault), hook, name)
        if known and (fault := _fault_in_hooks(known, hook)):
            raise ValueError(fault)
        if known is None or hook not in hooks_of(known.plugin):
            fitting = [key for key, other in self.plugins.items() if hook in hooks_of(other.plugin)]
            fault = f"has no {hook} hook" if known else "is not a plugin"
            raise ValueError(f'"{name}" {fault}. {suggestion(name, fitting)}')
        try:
            return Step(known.plugin.model_validate(options, context=context), hook)
        except pluggy.PluginValidationError as error:
            raise ValueError(" ".join(str(error).split())) from None
        except ValueError:
            raise
        except Exception as error:
            raise ValueError(f"plugin {name} cannot be set up: {cause(error)}") from error

    def _why_not_loaded(self, name: str) -> str | None:
        """Returns the loading error that makes a plugin unusable, or None if there is none.

        A built-in is unusable if a broken plugin file seems to define the same name, because it
        must not silently replace the site's plugin. An unknown name may belong to any broken file
        or package.
        """
        if self._is_empty:
            return "this command loads no plugin"
        if known := self.plugins.get(name):
            return self._fault_of.get(name) if known.origin == "built-in" else None
        return self._fault_of.get(name) or next(iter(self.faults), None)


def _missing_secret(known: Registered | None, options: dict[str, Any]) -> str | None:
    """Returns an error message if the options name an unset environment variable, or else None.

    Any option may be a secret, so an unset variable stops only this plugin's chain. The exception
    is a plugin with `output_folders`, whose options other chains need in order to keep out of its
    folders. For such a plugin the result is None, and the variable stays an error of the whole
    file.
    """
    if known and "output_folders" in hooks_of(known.plugin):
        return None
    unset = [value for _, value in leaves_of(options) if isinstance(value, Unset)]
    return " ".join([value.only_stops_its_chain() for value in unset]) or None


def _built_in_readers() -> dict[str, Registered]:
    """Imports the built-in metadata readers, and returns them by name.

    They are kept apart from the other built-ins, so that a chain that reads no metadata does not
    import them.
    """
    found = Registry(None)
    for module in pkgutil.iter_modules(readers.__path__):
        found._add_all(import_module(f"{readers.__name__}.{module.name}"), "built-in")
    return found.plugins


def _fault_in_hooks(known: Registered, wanted: str) -> str | None:
    """Returns a message about a mistake in how the plugin's hooks are written, or None.

    `wanted` is the hook that the step needs. If the plugin has nothing like it, the result is None.
    """
    plugin, hooks = known.plugin, [name for name in vars(Hooks) if not name.startswith("_")]
    start, own = f'"{plugin.plugin_name}", in {known.origin},', hooks_of(plugin)
    for name in (hook for hook in own if hook not in hooks):
        return f"{start} has @hookimpl on {name}, which is not a hook. {suggestion(name, hooks)}"
    for name in own:
        if fault := _fault_in_a_hook(getattr(plugin, name), name):
            return f"{start} {fault}"
    if wanted in own:
        return None
    if hasattr(plugin, wanted):
        return f"{start} has {wanted}, but no @hookimpl above it."
    for name in difflib.get_close_matches(wanted, vars(plugin), n=1, cutoff=0.8):
        return f"{start} has {name}. Name it {wanted}, and put @hookimpl above it."
    return None


def _fault_in_a_hook(method: Any, hook: str) -> str | None:
    """Returns a message if the method cannot be called as that hook, or else None."""
    may_yield = hook in ("scan_files", "list_contents", *DECLARATIONS)
    if inspect.iscoroutinefunction(method) or inspect.isasyncgenfunction(method):
        return f"has `async def {hook}`, which would never run. Take out `async`."
    if inspect.isgeneratorfunction(method) and not may_yield:
        return f"has `yield` in {hook}, which would never run. Write `return`."
    offered = inspect.signature(getattr(Hooks, hook)).parameters
    for name, arg in list(inspect.signature(method).parameters.items())[1:]:
        if (
            name not in offered
            and arg.default is arg.empty
            and arg.kind == arg.POSITIONAL_OR_KEYWORD
        ):
            return f"asks for `{name}` in {hook}, which has only: {', '.join(list(offered)[1:])}."
    return None


def _plain(default: object) -> object:
    return to_jsonable_python(default, fallback=str)
