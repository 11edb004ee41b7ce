"""The command `init`, and how it shows what `--from` has found."""

import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from dataprovider import clock
from dataprovider.cli import output, parameters
from dataprovider.cli.output import say
from dataprovider.cli.parameters import DEFAULT_CONFIG, ConfigFile, argument, example, text_option
from dataprovider.errors import BadInput
from dataprovider.names import counted

if TYPE_CHECKING:
    from dataprovider.commands.init.propose import Proposal
    from dataprovider.commands.init.trial import Tried

app = typer.Typer()
_MOST_LEFT_OUT = 50


@app.command(epilog=example("init my-archive --from /data/incoming"))
def init(
    folder: Annotated[Path | None, argument("DIR")] = None,
    sample: Annotated[
        Path | None, text_option("--from", "SAMPLE", "Fit the chains to this folder's files.")
    ] = None,
    config: ConfigFile = DEFAULT_CONFIG,
) -> None:
    """Write a commented chains.yaml, in DIR or here."""
    path = folder / DEFAULT_CONFIG if folder else config
    text = (Path(__file__).parent / "chains.yaml").read_text("utf-8")
    if path.exists():
        raise BadInput(f"{path} already exists, and is left as it is.")
    run = "dataprovider run" + ("" if path == DEFAULT_CONFIG else f" -c {shlex.quote(str(path))}")
    if sample is None:
        _write(path, text)
        (path.parent / "incoming").mkdir(exist_ok=True)
        say(f"Wrote {path}. Put files in {path.parent / 'incoming'}, then: {run}")
        return
    from dataprovider.commands.init.propose import propose

    with parameters.interruptible("Nothing was written.") as stop:
        proposal = propose(sample, path.parent, stop)
    _show(proposal)
    heading = "# `dataprovider init --from` has guessed these chains. Paths start at this folder."
    _write(path, f"{heading}\n\n{proposal.text}\n{text[text.index('storages:') :]}")
    say(f"Wrote {path}. It leaves your files where they are. Read it, then: {run}", "green")


def _write(path: Path, text: str) -> None:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("x", encoding="utf-8") as file:
            file.write(text)
    except FileExistsError as error:
        raise BadInput(f"{error.filename} already exists, and is left as it is.") from None


def _show(proposal: "Proposal") -> None:
    sample = proposal.sample
    if sample.is_partial:
        seen = f"{counted(len(sample.files), 'file')} and {counted(len(sample.folders), 'folder')}"
        say(f"{sample.root} is large, so all this is of a sample: {seen}.", "yellow")
        say("After a run, `dataprovider files --left-out` lists what no chain takes.")
    for guess in proposal.chains:
        say(f"Chain {guess.name}", "cyan")
        for reason in guess.reasons:
            say(f"  Guess: {reason}")
        tried = proposal.tried[guess.name]
        some = f", of which {len(tried)} were tried" * (len(tried) < len(guess.products))
        start = "Of the sample, a run" if sample.is_partial else "A run"
        say(f"{start} would make {counted(len(guess.products), 'product')}{some}:")
        columns = {"PRODUCT": "product", "OBSERVED": "observed", "PLACE": "place", "NOTE": "note"}
        output.table(map(_as_a_row, tried), columns)
        say()
    for path, reason in sample.left_out[:_MOST_LEFT_OUT]:
        say(f"Left out: {path}: {reason}", "yellow")
    if (more := len(sample.left_out) - _MOST_LEFT_OUT) > 0:
        say(f"Left out: {more:,} more", "yellow")


def _as_a_row(tried: "Tried") -> output.Item:
    ends = dict.fromkeys(clock.iso(moment, "seconds") for moment in tried.period or ())
    return {
        "product": tried.product,
        "observed": "/".join(ends),
        "place": "yes" if tried.has_a_place else "",
        "note": "the time is its name's" if tried.is_dated_by_name else tried.remark,
    }
