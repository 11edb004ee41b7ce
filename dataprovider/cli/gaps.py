"""The command that lists gaps, and accepts them."""

from typing import Annotated

import typer

from dataprovider.cli import output, parameters
from dataprovider.cli.parameters import (
    DEFAULT_CONFIG,
    AsJson,
    ConfigFile,
    argument,
    example,
    text_option,
)
from dataprovider.errors import BadInput

app = typer.Typer()


@app.command(epilog=example('gaps ocean --accept 2026-03-01 --reason "In safe mode"'))
def gaps(
    chains: Annotated[
        list[str] | None,
        argument("CHAIN"),
    ] = None,
    accept: Annotated[
        str | None,
        text_option("--accept", "START/END", "Explain the gaps in this time, or on one day."),
    ] = None,
    reason: parameters.Reason = None,
    withdraw: Annotated[
        str | None,
        text_option("--withdraw", "START/END", "Take back each acceptance that meets this time."),
    ] = None,
    config: ConfigFile = DEFAULT_CONFIG,
    as_json: AsJson = False,
) -> None:
    """List the expected periods that have no product.

    With no CHAIN, it takes all that have `expect`.
    """
    from dataprovider.commands import gaps
    from dataprovider.service import health

    if (accept is None) != (reason is None) or (accept is not None and len(chains or ()) != 1):
        raise BadInput("To accept a gap, give one chain, --accept START/END and --reason TEXT.")
    if withdraw is not None and (accept is not None or len(chains or ()) != 1):
        raise BadInput("--withdraw takes one chain, and no --accept.")
    with parameters.interruptible() as stop, parameters.opened_without_plugins(config) as site:
        expecting = [name for name, chain in site.config.chains.items() if chain.expect]
        names = list(map(site.config.chain_name, chains or expecting))
        for name in (it for it in names if not site.config.chain(it).expect):
            raise BadInput(f"Chain {name} has no `expect`, and so no gaps.")
        if accept is not None:
            found = gaps.accept(site, parameters.caller(), names[0], accept, reason or "")
            empty = "It is accepted."
            health.send_what_can_be_sent(site, stop)
        else:
            if withdraw is not None:
                gaps.withdraw(site, parameters.caller(), names[0], withdraw)
            found = gaps.listed(site, names)
            empty = (
                "No gaps." if names else "No chain has `expect`, so none is known to lack anything."
            )
        for name in (it for it in names if site.chain_state(it).reviewed_from is None):
            begins = "That begins with `since` or the first product, once the chain is at rest."
            output.warn(f"{name}: no period is counted yet. {begins}")
    shown = found if as_json else [gap | {"reason": gap["reason"] or "(open)"} for gap in found]
    output.listing(
        shown, as_json, {key.upper(): key for key in ("chain", "start", "end", "reason")}, empty
    )
