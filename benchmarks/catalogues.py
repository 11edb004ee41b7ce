"""A large catalogue of made-up AIPs, written straight into the database, and searches of it."""

import random
import statistics
import time

import httpx

from dataprovider import clock
from dataprovider.archive.catalogue import catalogue
from dataprovider.archive.layout import Place
from dataprovider.archive.record import Record
from dataprovider.oais import urn
from dataprovider.service.site import open_site

FIRST_DAY, DAYS = clock.parse_date("2022-01-01"), 1000
_AT_ONCE = 5000


def fill(home, count, owners=("bench",)):
    """Scenes of a degree and three minutes, over 1,000 days. One in 1,000 is a global month.

    The owners take turns, and each has the collection of its name.
    """
    chance = random.Random(17)
    with open_site(home / "chains.yaml") as site:
        for first in range(0, count, _AT_ONCE):
            records = [
                _record(number, count, chance, owners[number % len(owners)])
                for number in range(first, first + _AT_ONCE)
            ]
            listings = [catalogue.listing_of(it, it.to_bytes()) for it in records]
            with site.db.write("ingest", is_private=True) as connection:
                catalogue.add(connection, listings)


def _record(number, count, chance, owner):
    name, start = f"scene-{number}", FIRST_DAY + number * DAYS * clock.DAY / count
    west, south = chance.uniform(-180, 179), chance.uniform(-80, 79)
    box, length = [west, south, west + 1, south + 1], 180
    if number % 1000 == 0:
        box, length = [-180, -90, 180, 90], 30 * clock.DAY
    values = {"start_datetime": clock.iso(start), "end_datetime": clock.iso(start + length)}
    aip_id = urn.aip_urn("DATA", "default", urn.uuid_of(name), 1)
    aip = {"id": aip_id, "sipId": urn.sip_urn(aip_id), "providerId": name, "version": 1}
    properties = {"descriptiveInformation": values | {"orbit": number // 30, "notes": "x" * 1000}}
    aip |= {"ipType": "DATA", "geometry": None, "bbox": box, "properties": properties}
    metadata = {"sessionOwner": owner, "session": "bench"}
    return Record(aip, start + length, name, name, metadata, [], [Place("Local", name)])


def stac_pages(web):
    """Seconds for the first and the thousandth page of each kind of search."""
    searches = {
        "all": {},
        "a collection": {"collections": "bench", "sortby": "datetime"},
        "a year": {"datetime": "2022-03-01T00:00:00Z/2023-03-01T00:00:00Z"},
        "a box": {"bbox": "0,0,60,40"},
    }

    def page(search):
        return web.get("/stac/search", params=search).raise_for_status()

    page({"bbox": "0,0,1,1"})  # its imports are not what is measured
    found = {}
    for name, search in searches.items():
        first, place = page(search), {}
        for _ in range(10):  # past 999 pages of ten items
            links = page(search | place | {"limit": 999}).json()["links"]
            following = next(it["href"] for it in links if it["rel"] == "next")
            place = {"token": httpx.URL(following).params["token"]}
        found[name] = [it.elapsed.total_seconds() for it in (first, page(search | place))]
    return found


def first_pages(web):
    """Seconds for each kind of search: the median of 20, each for another day, box or value."""
    chance = random.Random(18)

    def box():
        west, south = chance.uniform(-180, 179), chance.uniform(-80, 79)
        return {"bbox": [west, south, west + 1, south + 1]}

    def day():
        return {"observed": clock.iso(FIRST_DAY + chance.randrange(DAYS) * clock.DAY)[:10]}

    def value():
        return {"where": f"orbit={chance.randrange(300)}"}

    def name():
        return {"name": f"scene-{chance.randrange(1000, 10_000)}"}

    def seconds(search):
        started = time.perf_counter()
        assert web.post("/aips", json=search).raise_for_status().json()["content"], search
        return time.perf_counter() - started

    return {
        it.__name__: statistics.median(seconds(it()) for _ in range(20))
        for it in (day, box, value, name)
    }
