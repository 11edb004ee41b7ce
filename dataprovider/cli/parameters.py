"""What the commands share: common options, opening the site, and handling interruptions."""

import os
import signal
import sys
import threading
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, redirect_stdout, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer.core import TyperGroup, TyperOption

from dataprovider.cli import output
from dataprovider.errors import BadInput

if TYPE_CHECKING:
    from dataprovider.batches import Stop
    from dataprovider.config.settings import Config
    from dataprovider.service.activity import Result
    from dataprovider.service.callers import Caller
    from dataprovider.service.site import Site

CONFIG_VARIABLE = "DATAPROVIDER_CONFIG"
DEFAULT_CONFIG = Path("chains.yaml")
INTERRUPTED = 130  # This is the exit status that shells use for Ctrl-C.
_LONGEST_EXIT = 4.0


class Commands(TyperGroup):
    """A group of commands that warns of a repeated option, of which Typer keeps only the last."""

    def resolve_command(self, ctx: Any, args: list[str]) -> Any:
        name, command, rest = super().resolve_command(ctx, args)
        typed = Counter(word.partition("=")[0] for word in rest)
        for option in command.params if command else ():
            takes_one = isinstance(option, TyperOption) and not (option.multiple or option.is_flag)
            if takes_one and sum(typed[flag] for flag in option.opts) > 1:
                output.warn(f"Warning: {option.opts[0]} takes one value, so only the last counts.")
        return name, command, rest


def example(arguments: str) -> str:
    """Returns the end of a help page. `\\b` keeps Typer from wrapping the command."""
    return f"\b\nExample:\n  dataprovider {arguments}"


def argument(name: str) -> typer.models.ArgumentInfo:
    """Returns an argument that only the usage line shows. The command's docstring explains it.

    Typer's own list of arguments would give their Python types, which mean nothing to operators.
    """
    declared: typer.models.ArgumentInfo = typer.Argument(metavar=name, hidden=True)
    return declared


def text_option(name: str, metavar: str, help: str) -> typer.models.OptionInfo:
    option: typer.models.OptionInfo = typer.Option(name, metavar=metavar, help=help)
    return option


ConfigFile = Annotated[
    Path,
    typer.Option("--config", "-c", envvar=CONFIG_VARIABLE, metavar="FILE", help="The chains.yaml."),
]
AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON object on each line.")]
ChainName = Annotated[str, argument("CHAIN")]
ChainNames = Annotated[list[str] | None, argument("CHAIN")]
OfChain = Annotated[str | None, text_option("--chain", "NAME", "Only of this chain.")]
Reason = Annotated[str | None, text_option("--reason", "TEXT", "Why. It is kept.")]
OfSession = Annotated[str | None, text_option("--session", "NAME", "Only of this session.")]


def in_states(name: str, states: Iterable[str]) -> typer.models.OptionInfo:
    return text_option(name, "STATE", f"Only in these states: {', '.join(states)}.")


Target = Annotated[Path, typer.Option("--to", metavar="DIR", help="The folder to write to.")]
NewStorages = Annotated[
    list[str] | None,
    text_option("--new-storage", "NAME", "Accept this storage with no identity file."),
]

ProviderId = Annotated[str | None, text_option("--provider-id", "ID", "Only with this id.")]
Owner = Annotated[
    str | None,
    typer.Option("--chain", "--session-owner", metavar="NAME", help="Only of this chain or owner."),
]


@contextmanager
def opened(
    path: Path, config: "Config | None" = None, is_a_trial: bool = False
) -> Iterator["Site"]:
    """Opens the site of a chains.yaml for a command.

    In a trial, such as `check` or a dry run, a renamed chain does not take over from its old name.
    """
    from dataprovider.batches import favour_throughput
    from dataprovider.service.site import open_site

    # What a plugin prints must not end up among the results.
    with redirect_stdout(sys.stderr), open_site(path, config, is_a_trial) as site:
        favour_throughput()
        yield site


def caller() -> "Caller":
    from dataprovider.service import callers

    return callers.of_the_command()


def recorded(site: "Site", action: str, target: str) -> AbstractContextManager["Result"]:
    """Keeps an entry in `activity` for a long act that only a command can do."""
    from dataprovider.service import activity

    return activity.under_way(site.db, caller().name, action, target)


def opened_without_plugins(path: Path) -> AbstractContextManager["Site"]:
    """Opens the site without loading plugins, so that a broken one cannot block the command."""
    from dataprovider.config.loading import load

    return opened(path, load(path, with_plugins=False))


@contextmanager
def interruptible(
    advice: str = "Nothing is lost: run the command again to go on.",
) -> Iterator["Stop"]:
    """Makes Ctrl-C and SIGTERM end the command within seconds, with status 130.

    The signal sets the `Stop` that this yields, and raises Interrupted wherever the command is.
    """
    from dataprovider.batches import Interrupted, Stop

    stop = Stop()

    def interrupt(*_: object) -> None:
        if not stop.is_set():
            stop.set()
            exit_soon(INTERRUPTED, f"Interrupted. {advice}\n")
            raise Interrupted

    before = {
        number: signal.signal(number, interrupt) for number in (signal.SIGINT, signal.SIGTERM)
    }
    try:
        yield stop
    except Interrupted:
        print(f"Interrupted. {advice}", file=sys.stderr)
        raise typer.Exit(INTERRUPTED) from None
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def warn_of_doubt(site: "Site") -> bool:
    """Prints a warning and returns True if the catalogue may lack versions that are stored."""
    if doubt := site.doubt():
        output.warn(doubt)
    return doubt is not None


def owners(site: "Site", owner: str | None) -> list[str]:
    """Returns the session owners that `--chain` stands for: a name, and its chain's other names.

    An empty list means no filter. An unknown name only gets a warning, since any client may name a
    session owner.
    """
    from dataprovider.errors import suggestion
    from dataprovider.ingest import request_handling

    if owner is None:
        return []
    if not site.config.is_a_chain(owner) and owner not in (
        known := request_handling.owners(site.db)
    ):
        advice = suggestion(owner, dict.fromkeys([*site.config.chains, *known[:20]]))
        output.warn(f'"{owner}" is not a chain, nor has it sent anything. {advice}')
    return site.config.names_of(owner)


def exit_soon(status: int, last_words: str = "") -> None:
    """Kills this process in `_LONGEST_EXIT` seconds, in case the orderly shutdown hangs.

    That is safe, because the program is built to recover from a crash at any point.
    """

    def leave() -> None:
        with suppress(OSError):
            os.write(2, last_words.encode())
        os._exit(status)

    timer = threading.Timer(_LONGEST_EXIT, leave)
    timer.daemon = True
    timer.start()


def chosen(values: Iterable[str] | None, choices: Iterable[str], what: str) -> list[str]:
    """Returns the choices that the values name, spelt as in `choices`. Raises BadInput.

    Values may be in any letter case, and one may hold several with commas between them. `what`
    names their kind in the error message.
    """
    from dataprovider.formats.faults import not_one_of

    by_upper_case = {choice.upper(): str(choice) for choice in choices}
    found = []
    for value in (part.strip() for text in values or () for part in text.split(",")):
        if value.upper() not in by_upper_case:
            raise BadInput(not_one_of(value, by_upper_case.values(), what))
        found.append(by_upper_case[value.upper()])
    return found


def date(text: str | None, site: "Site") -> float | None:
    from dataprovider.formats import dates

    try:
        return None if text is None else dates.parse(text, site.config.timezone)
    except ValueError as error:
        raise BadInput(str(error)) from None
