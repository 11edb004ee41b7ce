"""REGARDS' routes that delete and update AIPs, and list their tags, categories and storages."""

from typing import Annotated, Any

from fastapi import APIRouter, Body
from pydantic import BaseModel

from dataprovider.archive.catalogue import search as searching
from dataprovider.archive.catalogue.search import Search
from dataprovider.batches import Stop
from dataprovider.commands.change import REFUSED, UNCHANGED, Change
from dataprovider.commands.delete import Delete
from dataprovider.commands.edit import Edit, edits_from
from dataprovider.config.users import Role
from dataprovider.errors import Busy
from dataprovider.service.site import Site
from dataprovider.web.access import open_to
from dataprovider.web.api.restrictions import AipDeletion, AipSearch, AipUpdate
from dataprovider.web.context import CurrentCaller, CurrentSite

routes = APIRouter(prefix="/aips", tags=["ingest"])

_MOST_MESSAGES = 100
Criteria = Annotated[AipSearch | None, Body()]


class ChangedAips(BaseModel):
    aips: int
    unchanged: int
    refused: int
    messages: list[str]  # These name the first versions that were refused, each with the reason.


@routes.post("/delete")
@open_to(Role.CURATOR)
def delete_aips(site: CurrentSite, caller: CurrentCaller, body: AipDeletion) -> ChangedAips:
    """It answers 404 if no AIP matches, and 409 if all are refused."""
    selection, purges = body.selection(site.db, site.config), body.deletion_mode == "IRREVOCABLY"
    return _carry_out(Delete(site, selection, caller, body.reason, Stop(), purges))


@routes.post("/update")
@open_to(Role.CURATOR)
def update_aips(site: CurrentSite, caller: CurrentCaller, body: AipUpdate) -> ChangedAips:
    """It answers 404 if no AIP matches, and 409 if all are refused."""
    edits = edits_from(
        site.config,
        tags=(body.add_tags, body.remove_tags),
        categories=(body.add_categories, body.remove_categories),
    )
    selection = body.criteria.selection(site.db, site.config)
    return _carry_out(Edit(site, selection, caller, body.reason, Stop(), edits))


def _carry_out(change: Change[Any]) -> ChangedAips:
    """Makes a change in the catalogue. The service's own tasks then take it to the storages."""
    messages: list[str] = []
    with change.choosing():
        for batch in change.outcomes():
            refused = [outcome for outcome in batch if outcome.problem]
            for outcome in refused[: _MOST_MESSAGES - len(messages)]:
                messages.append(f"{outcome.name} is not {change.participle}: {outcome.problem}")
        change.end()
    unchanged, refusals = change.tally[UNCHANGED], change.tally[REFUSED]
    if change.has_only_refused:
        raise Busy(" ".join(messages[:10]))
    changed = change.tally.total() - unchanged - refusals
    return ChangedAips(aips=changed, unchanged=unchanged, refused=refusals, messages=messages)


@routes.post("/tags/search")
@open_to(Role.OPERATOR)
def list_tags(site: CurrentSite, criteria: Criteria = None) -> list[str]:
    return searching.labels_among(site.db, _search(site, criteria), "tag:")


@routes.post("/categories/search")
@open_to(Role.OPERATOR)
def list_categories(site: CurrentSite, criteria: Criteria = None) -> list[str]:
    return searching.labels_among(site.db, _search(site, criteria), "category:")


@routes.post("/storages/search")
@open_to(Role.OPERATOR)
def list_storages(site: CurrentSite, criteria: Criteria = None) -> list[str]:
    return searching.storages_among(site.db, _search(site, criteria))


def _search(site: Site, criteria: AipSearch | None) -> Search:
    site.require_ingest()
    return (criteria or AipSearch()).search(site.db, site.config)
