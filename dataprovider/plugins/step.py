"""One configured plugin at one step of a chain."""

import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any, TypeVar

import pluggy

from dataprovider import calls
from dataprovider.batches import Interrupted
from dataprovider.errors import Problem, cause
from dataprovider.names import as_plugin_file
from dataprovider.plugins.arguments import NotYet
from dataprovider.plugins.hooks import PROJECT, Hooks, Plugin

T = TypeVar("T")

# The argument that a call is about, and its attribute that names it.
_SUBJECTS = {
    "file": "location",
    "folder": "location",
    "product": "name",
    "sip": "id",
    "aip": "provider_id",
}


class PluginFailure(Problem):
    """A plugin raised, or gave something that its hook may not. It fails one item."""


class Step:
    def __init__(self, plugin: Plugin, hook: str, name: str | None = None) -> None:
        self.plugin = plugin
        self.name = name or plugin.plugin_name
        self.is_built_in = type(plugin).__module__.startswith(f"{PROJECT}.")
        self.is_risky = not self.is_built_in or plugin._calls_other_code  # so it needs a worker
        module = None if self.is_built_in else sys.modules.get(type(plugin).__module__)
        self._source = getattr(module, "__file__", None) or ""
        self._manager = pluggy.PluginManager(PROJECT)
        self._manager.add_hookspecs(Hooks)
        self._manager.register(_HooksOf(plugin), self.name)  # checks the hooks' arguments
        self._manager.check_pending()
        (self._hook,) = getattr(self._manager.hook, hook).get_hookimpls()
        self._may_wait = hook in ("validate_file", "list_contents")

    def at_hook(self, hook: str) -> "Step | None":
        """The same plugin at another step, if it has that hook."""
        return Step(self.plugin, hook, self.name) if hook in hooks_of(type(self.plugin)) else None

    def needs(self, argument: str) -> bool:
        return argument in self._hook.argnames

    def __call__(self, **arguments: object) -> Any:
        if self.is_risky and (key := next((it for it in _SUBJECTS if it in arguments), None)):
            with self.running(getattr(arguments[key], _SUBJECTS[key])):
                return self._call(arguments)
        return self._call(arguments)

    def _call(self, arguments: dict[str, object]) -> Any:
        try:
            return self._hook.function(*[arguments[name] for name in self._hook.argnames])
        except BaseException as error:
            self._blame(error)
            raise

    def reason(self, **arguments: object) -> str | None:
        """Calls a validation hook. A rejection names the plugin."""
        reason = self(**arguments)
        if reason is not None and not isinstance(reason, str):
            raise self.failure(f"it returned {reason!r:.50}, not a reason or None")
        return None if reason is None else f"{self.name}: {reason}"

    def applied_to(self, package: T, **arguments: object) -> T:
        """Calls a hook that changes a package in place or returns another."""
        result = self(**arguments)
        if result is not None and not isinstance(result, type(package)):
            wanted = type(package).__name__
            raise self.failure(f"it returned a {type(result).__name__}, not the {wanted}")
        return package if result is None else result

    def declared(self, hook: str, **arguments: object) -> list[Any]:
        """What the plugin says through `ignored_names` or `output_folders`."""
        with self.blamed():
            answers = getattr(self._manager.hook, hook)(**arguments)
            return [item for answer in answers for item in answer]

    @contextmanager
    def running(self, subject: str) -> Iterator[None]:
        """Around all that runs the plugin's code for one item, such as its generator."""
        watched = (
            calls.watched(self.name, subject, self._source) if self.is_risky else nullcontext()
        )
        try:
            with watched, self.blamed():
                yield
        except calls.Condemned as verdict:
            raise self.failure(str(verdict)) from None

    @contextmanager
    def blamed(self) -> Iterator[None]:
        try:
            yield
        except BaseException as error:
            self._blame(error)
            raise

    def _blame(self, error: BaseException) -> None:
        """Raises the failure that an exception is, unless it is to pass as it is."""
        passes = isinstance(error, PluginFailure | Interrupted | GeneratorExit)
        if passes or (self._may_wait and isinstance(error, NotYet)):
            return
        frames = traceback.extract_tb(error.__traceback__)
        own = [at for at, frame in enumerate(frames) if frame.filename == self._source]
        where = f" ({as_plugin_file(self._source)}:{frames[own[-1]].lineno})" if own else ""
        told = traceback.TracebackException.from_exception(error)
        del told.stack[: own[0] if own else 0]
        calls.note_traceback("".join(told.format()))
        raise self.failure(cause(error) + where) from error

    def failure(self, reason: str) -> PluginFailure:
        return PluginFailure(f"plugin {self.name} failed: {reason}")


def hooks_of(plugin: type[Plugin]) -> list[str]:
    marker = f"{PROJECT}_impl"
    found = (name for owner in plugin.__mro__ for name in vars(owner) if not name.startswith("_"))
    return [name for name in dict.fromkeys(found) if hasattr(getattr(plugin, name, None), marker)]


class _HooksOf:
    """Only a plugin's hooks: pluggy reads every attribute, and pydantic objects to that."""

    def __init__(self, plugin: Plugin) -> None:
        for hook in hooks_of(type(plugin)):
            setattr(self, hook, getattr(plugin, hook))
