"""Commands about people and what they have done: `token`, `activity` and `report`."""

import json
import secrets
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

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
from dataprovider.names import as_text, size_text

if TYPE_CHECKING:
    from dataprovider.service.site import Site

app = typer.Typer()

After = Annotated[str | None, text_option("--after", "DATE", "Only from this date on.")]
Before = Annotated[str | None, text_option("--before", "DATE", "Only earlier than this date.")]


@app.command(epilog=example("token partner-lab --role reader --collection sst"))
def token(
    name: Annotated[str, argument("NAME")],
    role: Annotated[str, text_option("--role", "ROLE", "reader, operator or curator.")],
    collection: Annotated[
        list[str] | None, text_option("--collection", "NAME", "A reader may see all of this one.")
    ] = None,
    config: ConfigFile = DEFAULT_CONFIG,
    as_json: AsJson = False,
) -> None:
    """Make a token for a user, and print the lines for chains.yaml.

    Nothing is stored.
    """
    from dataprovider.config.users import ROLES_OF_USERS, Role, hash_of

    if not (0 < len(name) <= 128 and name.isprintable() and name.strip() == name):
        raise BadInput("NAME: must be printable text of 1 to 128 characters.")
    if len(roles := parameters.chosen([role], ROLES_OF_USERS, "a role")) > 1:
        raise BadInput("--role: give one. Each role may do all that the lower ones may.")
    if collection and roles[0] != Role.READER:
        raise BadInput("--collection is only for a reader. The other roles see everything.")
    text = f"dp_{secrets.token_urlsafe(32)}"
    if as_json:
        output.emit({"name": name, "role": roles[0], "token": text, "hash": hash_of(text)})
        return
    limits = {"collections": collection or []} if roles[0] == Role.READER else {}
    entry = {"role": roles[0], **limits, "token": hash_of(text)}
    members = ", ".join(f"{key}: {_as_yaml(value)}" for key, value in entry.items())
    # These lines are not wrapped, so that they can be copied.
    output.as_it_is(
        f"Give this token to {name}. It cannot be shown again:\n\n{text}\n\n"
        "Add this to chains.yaml. If it has `users:` already, add only the last line there.\n\n"
        f"users:\n  {_as_yaml(name)}: {{{members}}}\n"
    )


def _as_yaml(value: object) -> str:
    return json.dumps(value, ensure_ascii=False)


@app.command(epilog=example("activity --action delete --after 2026-01-01"))
def activity(
    after: After = None,
    before: Before = None,
    actor: Annotated[str | None, text_option("--actor", "NAME", "Only by this actor.")] = None,
    action: Annotated[
        list[str] | None, text_option("--action", "NAME", "Only these, such as pause or delete.")
    ] = None,
    config: ConfigFile = DEFAULT_CONFIG,
    as_json: AsJson = False,
) -> None:
    """List what people have done."""
    from dataprovider.service.activity import ACTIONS, listed

    actions = parameters.chosen(action, ACTIONS, "an action")
    keys = ("time", "actor", "action", "count", "target", "outcome", "reason")
    with parameters.opened_without_plugins(config) as site:
        parameters.warn_of_doubt(site)
        found = listed(site.db, *_span(site, after, before), actor and as_text(actor), actions)
        output.listing(found, as_json, {key.upper(): key for key in keys}, "No activity.")


@app.command(epilog=example("report --after 2026-01-01 --before 2027-01-01 --html 2026.html"))
def report(
    after: After = None,
    before: Before = None,
    as_csv: Annotated[bool, typer.Option("--csv", help="Print CSV, for a spreadsheet.")] = False,
    html: Annotated[
        Path | None, text_option("--html", "FILE", "Write a whole report, with charts.")
    ] = None,
    config: ConfigFile = DEFAULT_CONFIG,
    as_json: AsJson = False,
) -> None:
    """Count versions, deletions and downloads by collection and month."""
    from dataprovider.commands.report import FIGURES, Report
    from dataprovider.formats.spreadsheets import csv_line

    if as_csv and as_json:
        raise BadInput("Give --csv or --json, not both.")
    keys = ("collection", "month", *FIGURES)
    with parameters.opened_without_plugins(config) as site:
        parameters.warn_of_doubt(site)
        made = Report(site, *_span(site, after, before))
        if html:
            from dataprovider.web.dashboard.report import as_html

            html.write_text(as_html(made), "utf-8")
            output.warn(f"Wrote {html}.")
        rows = made.months()
    if as_csv:
        output.as_it_is("".join(map(csv_line, [keys, *(row.values() for row in rows)])))
    elif as_json or not html:
        shown = (row if as_json else row | {"bytes": size_text(row["bytes"])} for row in rows)
        columns = {key.upper(): key for key in keys[:6]}
        output.listing(shown, as_json, columns, "Nothing was stored, deleted or downloaded.")


def _span(site: "Site", after: str | None, before: str | None) -> tuple[float | None, float | None]:
    start, end = parameters.date(after, site), parameters.date(before, site)
    if start is not None and end is not None and start >= end:
        raise BadInput("--after must be earlier than --before.")
    return start, end
