"""One configured plugin at one step of a chain."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import pluggy

from dataprovider.errors import Problem, cause
from dataprovider.plugins.arguments import NotYet
from dataprovider.plugins.hooks import PROJECT, Hooks, Plugin

T = TypeVar("T")


class PluginFailure(Problem):
    """A plugin raised, or gave something that its hook may not. It fails one item."""


class Step:
    def __init__(self, plugin: Plugin, hook: str) -> None:
        self.plugin = plugin
        self.name = plugin.plugin_name
        self._manager = pluggy.PluginManager(PROJECT)
        self._manager.add_hookspecs(Hooks)
        self._manager.register(_HooksOf(plugin), self.name)  # checks the hooks' arguments
        self._manager.check_pending()
        (self._hook,) = getattr(self._manager.hook, hook).get_hookimpls()

    @property
    def is_built_in(self) -> bool:
        return type(self.plugin).__module__.startswith(f"{PROJECT}.")

    def at_hook(self, hook: str) -> "Step | None":
        """The same plugin at another step, if it has that hook."""
        return Step(self.plugin, hook) if hook in hooks_of(type(self.plugin)) else None

    def needs(self, argument: str) -> bool:
        return argument in self._hook.argnames

    def __call__(self, **arguments: object) -> Any:
        try:
            return self._hook.function(*[arguments[name] for name in self._hook.argnames])
        except NotYet as wait:
            if self._hook.function.__name__ in ("validate_file", "list_contents"):
                raise
            raise self.failure(cause(wait)) from wait
        except (Exception, SystemExit) as error:
            raise self.failure(cause(error)) from error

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
    def blamed(self, but_for: type[Exception] = PluginFailure) -> Iterator[None]:
        try:
            yield
        except (PluginFailure, but_for):
            raise
        except (Exception, SystemExit) as error:
            raise self.failure(cause(error)) from error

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
