"""Commands that change what is archived: `delete`, `undelete`, `edit`, `hold` and `expire`."""

from typing import Annotated

import typer

from dataprovider.cli import changes, parameters
from dataprovider.cli.changes import AipNames, Manner
from dataprovider.cli.filters import AipFilters, with_option_groups
from dataprovider.cli.parameters import DEFAULT_CONFIG, ConfigFile, argument, example, text_option

app = typer.Typer()

Texts = list[str] | None


@app.command(epilog=example("delete --session reprocessing-7 --roll-back"))
@with_option_groups
def delete(
    filters: AipFilters,
    manner: Manner,
    names: AipNames = None,
    roll_back: Annotated[
        bool, typer.Option("--roll-back", help="Also undelete what they replaced.")
    ] = False,
    purge: Annotated[bool, typer.Option("--purge", help="Do not wait for `keep_deleted`.")] = False,
    config: ConfigFile = DEFAULT_CONFIG,
) -> None:
    """Delete versions: those that are named, or that the filters choose.

    AIP is a URN, or a provider id for its latest version.
    """
    from dataprovider.commands.delete import Delete

    with parameters.interruptible() as stop, parameters.opened(config) as site:
        site.start_workers()
        selection = filters.selection(site, names)
        change = Delete(site, selection, parameters.caller(), manner.reason, stop, purge, roll_back)
        changes.carry_out(change, manner, asks=True)


@app.command(epilog=example("undelete sst_20260301"))
@with_option_groups
def undelete(
    filters: AipFilters, manner: Manner, names: AipNames = None, config: ConfigFile = DEFAULT_CONFIG
) -> None:
    """Bring back deleted or replaced versions that are still kept.

    AIP is a URN, or a provider id for its latest version that is kept.
    """
    from dataprovider.commands.undelete import Undelete

    with parameters.interruptible() as stop, parameters.opened(config) as site:
        site.start_workers()
        selection = filters.selection(site, names)
        change = Undelete(site, selection, parameters.caller(), manner.reason, stop)
        changes.carry_out(change, manner, asks=not selection.is_one_aip)


@app.command(epilog=example('edit --observed 2026-03 --set quality=poor --reason "Icing"'))
@with_option_groups
def edit(
    filters: AipFilters,
    manner: Manner,
    names: AipNames = None,
    assignments: Annotated[Texts, text_option("--set", "KEY=VALUE", "Set a value.")] = None,
    unset: Annotated[Texts, text_option("--unset", "KEY", "Remove a value.")] = None,
    add_tag: Annotated[Texts, text_option("--add-tag", "TAG", "Add a tag.")] = None,
    remove_tag: Annotated[Texts, text_option("--remove-tag", "TAG", "Remove a tag.")] = None,
    add_category: Annotated[Texts, text_option("--add-category", "NAME", "Add a category.")] = None,
    remove_category: Annotated[
        Texts, text_option("--remove-category", "NAME", "Remove a category.")
    ] = None,
    to_collection: Annotated[
        str | None, text_option("--to-collection", "NAME", "Move them to this collection.")
    ] = None,
    release_date: Annotated[
        str | None, text_option("--release-date", "DATE", "Set the release date, or `none`.")
    ] = None,
    config: ConfigFile = DEFAULT_CONFIG,
) -> None:
    """Correct the values, tags, categories, collection or release date of versions.

    AIP is a URN, or a provider id for its latest version.
    """
    from dataprovider.commands.edit import Edit, edits_from

    with parameters.interruptible() as stop, parameters.opened_without_plugins(config) as site:
        site.start_workers()
        tags = add_tag or (), remove_tag or ()
        categories = add_category or (), remove_category or ()
        edits = edits_from(
            site.config, assignments or (), unset or (), tags, categories, release_date
        )
        selection = filters.selection(site, names)
        change = Edit(
            site, selection, parameters.caller(), manner.reason, stop, edits, to_collection
        )
        changes.carry_out(change, manner, asks=not selection.is_one_aip)


@app.command(epilog=example('hold sst_20260301 --reason "Cited in a paper"'))
@with_option_groups
def hold(
    filters: AipFilters,
    manner: Manner,
    names: AipNames = None,
    lift: Annotated[bool, typer.Option("--lift", help="End their holds.")] = False,
    config: ConfigFile = DEFAULT_CONFIG,
) -> None:
    """Forbid any deletion of versions.

    AIP is a URN, or a provider id for its latest version.
    """
    from dataprovider.commands.hold import ChangeOfHolds

    with parameters.interruptible() as stop, parameters.opened_without_plugins(config) as site:
        site.start_workers()
        selection = filters.selection(site, names)
        change = ChangeOfHolds(site, selection, parameters.caller(), manner.reason, stop, lift)
        changes.carry_out(change, manner, asks=not selection.is_one_aip)


@app.command(epilog=example("expire nrt --dry-run"))
@with_option_groups
def expire(
    manner: Manner,
    collections: Annotated[Texts, argument("COLLECTION")] = None,
    config: ConfigFile = DEFAULT_CONFIG,
) -> None:
    """Apply `retention` now, and confirm a rule that waits.

    With no COLLECTION, it takes all that have a rule.
    """
    from dataprovider.commands.expire import Expire

    with parameters.interruptible() as stop, parameters.opened(config) as site:
        site.start_workers()
        change = Expire(site, collections or [], parameters.caller(), manner.reason, stop)
        changes.carry_out(change, manner, asks=True)
