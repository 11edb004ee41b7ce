"""Commands for the service: serve, stop, pause and resume."""

import os
import signal
import sys
from contextlib import ExitStack
from typing import Annotated

import typer

from dataprovider.cli import output, parameters
from dataprovider.cli.parameters import DEFAULT_CONFIG, ChainName, ConfigFile, Reason, example
from dataprovider.errors import Replaced

app = typer.Typer()


@app.command(epilog=example("serve --port 8080 --role acquisition,ingest,web"))
def serve(
    host: Annotated[str, parameters.text_option("--host", "H", "Where to listen.")] = "127.0.0.1",
    port: Annotated[int, typer.Option(min=0, max=65535, metavar="P", help="0 takes any.")] = 8080,
    role: Annotated[
        list[str] | None,
        parameters.text_option("--role", "R", "acquisition, ingest or web. By default, all."),
    ] = None,
    config: ConfigFile = DEFAULT_CONFIG,
    as_json: Annotated[bool, typer.Option("--json", help="Log in JSON lines.")] = False,
) -> None:
    """Run the service: schedules, ingest and dashboard."""
    from dataprovider.cli import logs
    from dataprovider.service.registry import Role
    from dataprovider.service.serve import Service, require_secrets

    roles = list(map(Role, dict.fromkeys(parameters.chosen(role, Role, "a role") or Role)))
    logs.start(sys.stdout if as_json else sys.stderr, as_json)
    with parameters.opened(config) as site, ExitStack() as web:
        require_secrets(site.config, roles)
        site.start_workers()
        if roles != [Role.WEB]:
            site.take_ownership()
        elif site.config.public_collections or site.config.users:
            parameters.warn_of_doubt(site)  # This also notes whether the database is behind.
        service = Service(site, roles)

        def end(*_: object) -> None:
            service.end()
            parameters.exit_soon(0)

        signal.signal(signal.SIGINT, end)
        signal.signal(signal.SIGTERM, end)
        signal.signal(signal.SIGHUP, lambda *_: service.reload())
        if Role.WEB in roles:
            from dataprovider.web.server import serving

            link = web.enter_context(serving(service, host, port))
            if os.isatty(2):  # The link holds the token, so it must never reach a log file.
                output.warn(f"Sign in at {link}")
        try:
            service.run()
        except Replaced as problem:
            parameters.exit_soon(problem.exit_status)
            raise
    sys.stdout.flush()
    # Exit at once, so that a thread that is stuck on a hung mount cannot keep the process alive.
    os._exit(0)


@app.command(epilog=example("stop ocean"))
def stop(chain: ChainName, reason: Reason = None, config: ConfigFile = DEFAULT_CONFIG) -> None:
    """Interrupt a chain's run."""
    from dataprovider.commands import chains

    with parameters.opened_without_plugins(config) as site:
        chain = site.config.chain_name(chain)
        was_running = chains.is_running(site, chain)
        chains.stop(site, parameters.caller(), chain, reason)
        is_running = not chains.wait_until_stopped(site, chain, patience=5)
    remark = "" if was_running or is_running else " No scan was under way."
    state = "stopping" if is_running else "stopped"
    output.say(f"{chain} is {state}.{remark} Its next run goes on from here.")


@app.command(epilog=example("pause ocean"))
def pause(chain: ChainName, reason: Reason = None, config: ConfigFile = DEFAULT_CONFIG) -> None:
    """Suspend a chain's automatic runs."""
    from dataprovider.commands import chains

    with parameters.opened_without_plugins(config) as site:
        chains.pause(site, parameters.caller(), site.config.chain_name(chain), reason)
    output.say(f"{chain} is paused, until `dataprovider resume {chain}`.")


@app.command(epilog=example("resume ocean"))
def resume(chain: ChainName, reason: Reason = None, config: ConfigFile = DEFAULT_CONFIG) -> None:
    """Resume a chain's automatic runs."""
    from dataprovider.commands import chains

    with parameters.opened_without_plugins(config) as site:
        chains.resume(site, parameters.caller(), site.config.chain_name(chain), reason)
    output.say(f"{chain} runs automatically again.")
