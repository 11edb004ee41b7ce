"""Searches by readers who may see half of a catalogue, and a crowd of clients with no token."""

import asyncio
import multiprocessing
import statistics
import time
from collections import Counter

import httpx

from benchmarks import catalogues
from dataprovider import clock
from dataprovider.config.users import hash_of

# One owner in four is restricted. Of the others' products, the newest third is under embargo.
OWNERS = ("closed", "open", "open", "open")
SEARCHES = {
    "the newest": {},
    "a year": {"datetime": "2022-03-01T00:00:00Z/2023-03-01T00:00:00Z"},
    "a box": {"bbox": "0,0,20,20"},
}


def settings():
    embargo = time.time() - catalogues.FIRST_DAY - catalogues.DAYS * clock.DAY * 2 / 3
    public = {"access": "public"}
    return {
        "collections": {"open": public | {"embargo": f"{embargo:.0f}s"}, "bench": public},
        "users": {"reader": {"role": "reader", "token": hash_of("reader")}},
    }


def first_pages(web):
    """Yields each search with the median seconds of a reader and of the full token."""

    def seconds(search, token):
        answer = web.get(
            "/stac/search", params=search, headers={"Authorization": f"Bearer {token}"}
        )
        assert len(answer.raise_for_status().json()["features"]) == 10
        return answer.elapsed.total_seconds()

    for name, search in SEARCHES.items():
        pairs = [(seconds(search, "reader"), seconds(search, "bench")) for _ in range(31)]
        yield name, *map(statistics.median, zip(*pairs, strict=True))


def catalogue_pages(web):
    """Yields each view with the seconds of its first visit, and the median of seven more."""
    views = {
        "the first view": "",
        "a collection": "collection=open",
        "a month": "observed=2022-06",
        "a year": "observed=2022",
        "a box": "bbox=0,0,20,20",
        "a box and a month": "bbox=0,0,20,20&observed=2022-06",
        "half the world": "bbox=-180,-90,0,90",
        "two values": "where=orbit>900,orbit<1000",
        "a part of a name": "q=scene-123",
    }
    time.sleep(3)  # The service counts for the first view when it starts.
    with httpx.Client(base_url=web.base_url, trust_env=False) as nobody:
        for name, query in views.items():
            answers = [nobody.get(f"/catalogue?{query}") for _ in range(8)]
            assert all("/catalogue/products/URN" in it.text for it in answers), name
            first, *rest = (it.elapsed.total_seconds() for it in answers)
            yield name, first, statistics.median(rest)


def delivery_and_overview(web, folder, label):
    """Returns the median seconds from a delivery to its download, and those of the overview."""
    waits, visits = [], []
    for number in range(7):
        began = time.perf_counter()
        (folder / (name := f"{label}-{number}.dat")).write_text(name)
        while web.head(f"/aips/{name}/zip").status_code != 200:
            assert time.perf_counter() - began < 60, "a delivery was not archived"
            time.sleep(0.02)
        waits.append(time.perf_counter() - began)
        visits += [web.get("/").raise_for_status().elapsed.total_seconds() for _ in range(3)]
    return statistics.median(waits), statistics.median(visits)


def in_a_crowd(web, download, work):
    """Returns the result of `work` while 50 clients with no token ask, and their answers."""
    begun, over, answers = (
        multiprocessing.Event(),
        multiprocessing.Event(),
        multiprocessing.Queue(),
    )
    crowd = multiprocessing.Process(
        target=lambda: answers.put(asyncio.run(_crowd(web.base_url, download, begun, over)))
    )
    crowd.start()
    try:
        assert begun.wait(60)
        result = work()
    finally:
        over.set()
    statuses = answers.get(timeout=60)
    crowd.join()
    assert statuses[200], statuses
    assert statuses.keys() <= {200, 429}, statuses
    return result, statuses


async def _crowd(address, download, begun, over):
    statuses = Counter()

    async def ask_without_rest(number):
        headers = {"X-Forwarded-For": f"192.0.2.{number}"}
        while not over.is_set():
            for path in ("/stac/search?limit=100&bbox=-90,-45,90,45", download):
                statuses[(await web.get(path, headers=headers)).status_code] += 1
            if statuses.total() > 100:
                begun.set()

    limits = httpx.Limits(max_keepalive_connections=50)
    async with httpx.AsyncClient(
        base_url=address, trust_env=False, timeout=60, limits=limits
    ) as web:
        await asyncio.gather(*map(ask_without_rest, range(50)))
    return statuses
