"""The pages about the whole site: its storages, and what people have done."""

from fastapi import APIRouter, Request
from fastapi.responses import HTMLResponse

from dataprovider.archive.care import damage
from dataprovider.archive.catalogue import catalogue
from dataprovider.archive.catalogue.tables import Damage
from dataprovider.config.users import Role
from dataprovider.db import queries
from dataprovider.formats.json import Json
from dataprovider.oais import urn
from dataprovider.service import activity
from dataprovider.service import status as site_status
from dataprovider.service.site import Site
from dataprovider.web import counting
from dataprovider.web.access import open_to
from dataprovider.web.context import CurrentSite
from dataprovider.web.dashboard import lists
from dataprovider.web.dashboard.lists import PageNumber
from dataprovider.web.dashboard.rendering import page

routes = APIRouter(include_in_schema=False)


@routes.get("/ui/storages")
@open_to(Role.OPERATOR)
def show_storages(
    request: Request, site: CurrentSite, storage: str = "", number: PageNumber = 0
) -> HTMLResponse:
    site.require_ingest()
    whole = site_status.of_site(site, counts := counting.of(site))
    return page(
        request,
        "storages.html",
        site=whole,
        storages=site_status.probed(site, whole["storages"]),
        damage=_with_their_versions(site, damage.of_copies(site.db, storage, lists.window(number))),
        lacking=counts.of_archive["lacking"],
        filters={"storage": storage},
        number=number,
    )


def _with_their_versions(site: Site, copies: list[Damage]) -> list[Json]:
    """Returns each damaged copy with its product, and the URN of each version that uses it."""
    uuids = {copy.urn: (urn.parse(copy.urn) or ("", 0))[0] for copy in copies}
    by_product = {uuid: damage.by_version(site.db, uuid) for uuid in set(uuids.values())}
    return [
        {
            "copy": copy,
            "product": next((row.provider_id for row in catalogue.named(site.db, copy.urn)), ""),
            "versions": {
                number: urn.with_version(copy.urn, number)
                for number, own in sorted(by_product[uuids[copy.urn]].items())
                if any((it.storage, it.key) == (copy.storage, copy.key) for it in own)
            },
        }
        for copy in copies
    ]


@routes.get("/ui/activity")
@open_to(Role.OPERATOR)
def show_activity(
    request: Request, site: CurrentSite, actor: str = "", action: str = "", number: PageNumber = 0
) -> HTMLResponse:
    chosen = activity.conditions(None, None, actor.strip() or None, [action] if action else [])
    return page(
        request,
        "activity.html",
        acts=queries.newest(site.db, activity.Act, chosen, lists.window(number)),
        actions=sorted(activity.ACTIONS),
        filters={"actor": actor, "action": action},
        number=number,
    )
