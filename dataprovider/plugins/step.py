"""Calls one hook of one configured plugin, and turns its exceptions into PluginFailure."""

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

# The subject of a call is the item that it works on. This maps each argument that can be the
# subject to the attribute that holds the item's name.
_SUBJECTS = {
    "file": "location",
    "folder": "location",
    "product": "name",
    "sip": "id",
    "aip": "provider_id",
}


class PluginFailure(Problem):
    """A plugin raised an exception or returned an invalid value. Only the current item fails."""


class Step:
    def __init__(self, plugin: Plugin, hook: str, name: str | None = None) -> None:
        self.plugin = plugin
        self.name = name or plugin.plugin_name
        self.is_built_in = type(plugin).__module__.startswith(f"{PROJECT}.")
        # A risky step may crash or hang, so it needs a worker process.
        self.is_risky = not self.is_built_in or plugin._calls_other_code
        module = None if self.is_built_in else sys.modules.get(type(plugin).__module__)
        self._source = getattr(module, "__file__", None) or ""
        self._manager = pluggy.PluginManager(PROJECT)
        self._manager.add_hookspecs(Hooks)
        # When it registers the plugin, pluggy checks the arguments of its hooks.
        self._manager.register(_HooksOf(plugin), self.name)
        self._manager.check_pending()
        (self._hook,) = getattr(self._manager.hook, hook).get_hookimpls()
        self._may_wait = hook in ("validate_file", "list_contents")

    def at_hook(self, hook: str) -> "Step | None":
        """Returns a step for another hook of the same plugin, or None if it lacks that hook."""
        return Step(self.plugin, hook, self.name) if hook in hooks_of(type(self.plugin)) else None

    def needs(self, argument: str) -> bool:
        return argument in self._hook.argnames

    def __call__(self, **arguments: object) -> Any:
        if self.is_risky and (key := next((name for name in _SUBJECTS if name in arguments), None)):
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
        """Calls a validation hook. Returns None, or the rejection with the plugin's name first."""
        reason = self(**arguments)
        if reason is not None and not isinstance(reason, str):
            raise self.failure(f"it returned {reason!r:.50}, not a reason or None")
        return None if reason is None else f"{self.name}: {reason}"

    def applied_to(self, package: T, **arguments: object) -> T:
        """Calls a hook that changes a SIP or AIP in place or replaces it. Returns the result."""
        result = self(**arguments)
        if result is not None and not isinstance(result, type(package)):
            wanted = type(package).__name__
            raise self.failure(f"it returned a {type(result).__name__}, not the {wanted}")
        return package if result is None else result

    def declared(self, hook: str, **arguments: object) -> list[Any]:
        """Returns the items of the hook `ignored_names` or `output_folders`, if there is one."""
        with self.blamed():
            answers = getattr(self._manager.hook, hook)(**arguments)
            return [item for answer in answers for item in answer]

    @contextmanager
    def running(self, subject: str) -> Iterator[None]:
        """Wraps all the plugin's code for one item, such as the iteration of its generator.

        If a risky plugin crashes or hangs, the worker's parent can tell which item it was working
        on. When the job is retried, this raises PluginFailure for that item, without running the
        code.
        """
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
        """Turns an exception in the block into a PluginFailure that names this plugin."""
        try:
            yield
        except BaseException as error:
            self._blame(error)
            raise

    def _blame(self, error: BaseException) -> None:
        """Raises a PluginFailure for the error, or returns if the error must propagate unchanged.

        The failure names the line of the plugin's own file, if the traceback has one.
        """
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
    """Returns the names of the plugin's methods that have @hookimpl, including inherited ones."""
    impl_flag = f"{PROJECT}_impl"
    found = (name for owner in plugin.__mro__ for name in vars(owner) if not name.startswith("_"))
    return [
        name for name in dict.fromkeys(found) if hasattr(getattr(plugin, name, None), impl_flag)
    ]


class _HooksOf:
    """An object with only a plugin's hooks, to register with pluggy in the plugin's place.

    pluggy reads every attribute of an object that it registers, and pydantic objects to that.
    """

    def __init__(self, plugin: Plugin) -> None:
        for hook in hooks_of(type(plugin)):
            setattr(self, hook, getattr(plugin, hook))
