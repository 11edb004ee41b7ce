"""Full queues, outages, and requests or answers that never arrive."""

import json
from collections import Counter
from contextlib import contextmanager
from functools import partial

import pika
import pytest

from dataprovider.bus import amqp
from tests.support import faults, servers, sips
from tests.support.amqp_client import Client, request
from tests.support.commands import wait_for

pytestmark = pytest.mark.server

AN_HOUR_LATER = partial(faults.shift_clock, 3601)


def queue_of(site, topic):
    return f"dataprovider.{site.settings['tenant']}.{topic}"


def use_exchanges(name):
    """A full queue on the shared exchanges would hold up the other tests."""
    amqp.TYPES.update({topic: f"{name}.{topic}" for topic in amqp.TYPES})


@contextmanager
def own_exchanges():
    name = servers.unique_name()
    with servers.channel() as channel:
        kinds = [f"{name}.{topic}" for topic in ("requests", "responses")]
        for kind in kinds:
            channel.exchange_declare(f"regards.broadcast.{kind}", "fanout", durable=True)
        try:
            yield channel, partial(use_exchanges, name), *kinds
        finally:
            for kind in kinds:
                channel.exchange_delete(f"regards.broadcast.{kind}")


def short_queue(channel, kind, length):
    arguments = {"x-max-length": length, "x-overflow": "reject-publish"}
    name = channel.queue_declare("", exclusive=True, arguments=arguments).method.queue
    channel.queue_bind(name, f"regards.broadcast.{kind}", "")
    return name


def drained(channel, name):
    found = []
    while (message := channel.basic_get(name, auto_ack=True))[0]:
        found.append(json.loads(message[2])["requestId"])
    return found


def test_an_ingest_with_a_full_queue_gets_each_request_once(cluster, other_ingest):
    cluster.deliver_many(60)
    with own_exchanges() as (channel, prepare, requests, _):
        name, seen = short_queue(channel, requests, 20), Counter()
        cluster.start("run", "--wait", "2m", prepare=prepare)
        wait_for(lambda: channel.queue_declare(name, passive=True).method.message_count == 20)
        wait_for(lambda: seen.update(drained(channel, name)) or len(seen) == 60)
        wait_for(lambda: cluster.json("status")[0]["outbox"] == 0)
        assert set((seen + Counter(drained(channel, name))).values()) == {1}


def test_a_request_that_is_answered_is_not_repeated_for_a_full_bystander(cluster, other_ingest):
    cluster.deliver_many(10)
    with own_exchanges() as (channel, prepare, requests, responses):
        short_queue(channel, requests, 0)
        ingest = Client(channel, cluster.settings["tenant"], responses, requests)
        running = cluster.start("run", "--wait", "1m", prepare=prepare)
        for sent in [ingest.next() for _ in range(10)]:
            ingest.send({"requestId": sent["requestId"], "state": "SUCCESS", "sipId": "V1"})
        running.expect(0)
        assert len(ingest.rest()) <= 2  # one goes ahead now and then, until it is answered


def test_full_queues_of_others_cause_no_repeats_with_our_ingest(cluster):
    cluster.deliver_many(10)
    with own_exchanges() as (channel, prepare, *kinds):
        for kind in kinds:
            short_queue(channel, kind, 0)
        spy = Client(channel, cluster.settings["tenant"], *reversed(kinds))
        client = Client(channel, cluster.settings["tenant"], *kinds)
        assert cluster.run(prepare=prepare)["ingested"] == 10
        assert len(spy.rest()) == 10
        assert Counter(it["state"] for it in client.rest())["SUCCESS"] in range(10, 21)
    assert [version for _, version in cluster.versions()] == [1] * 10


def test_a_database_outage_uses_up_no_deliveries(cluster, client, proxy):
    database = proxy(cluster.settings["database"], 5432)
    cluster.configure(site={"database": database.url})
    once = {"x-queue-type": "quorum", "x-delivery-limit": 0}
    with servers.channel() as channel:
        channel.queue_declare(queue_of(cluster, "requests"), durable=True, arguments=once)
    service = cluster.serve("ingest")
    database.is_away = True
    wait_for(lambda: "database.trouble" in service.out)
    for number in range(5):
        client.send(request(f"r{number}", sips.sip(f"p{number}")))
    assert client.rest(3) == []
    database.is_away = False
    wait_for(lambda: len(cluster.versions()) == 5)
    wait_for(lambda: "database.back" in service.out)
    assert "broker." not in service.out


def test_what_the_broker_drops_is_a_dead_letter(cluster):
    with own_exchanges() as (channel, prepare, *_):  # only the first of a queue can expire
        cluster.run(prepare=prepare)
        fleeting = pika.BasicProperties(expiration="1")
        channel.basic_publish("", queue_of(cluster, "responses"), b"{}", fleeting)
    wait_for(lambda: cluster.json("status")[0]["deadLetters"] == 1)


def test_queues_with_no_arguments_keep_working(cluster):
    with servers.channel() as channel:
        for topic in ("requests", "responses", "dead"):
            channel.queue_declare(queue_of(cluster, topic), durable=True)
    cluster.deliver("a")
    assert cluster.run()["ingested"] == 1


def lose(site, topic, roles):
    """Delivers a file, has it dealt with as far as a queue, and empties that."""
    site.configure(schedule="1h", versioning="MANUAL")
    site.run()
    site.deliver("a")
    with servers.channel() as channel:
        for role, name in zip(roles, ("requests", "responses"), strict=False):
            service, name = site.serve(role), queue_of(site, name)
            wait_for(
                lambda name=name: channel.queue_declare(name, passive=True).method.message_count
            )
            wait_for(
                lambda role=role: (
                    site.json("status")[0]["outbox"] == 0 and (role != "ingest" or site.aips())
                )
            )
            service.signal(15).expect(0)
        channel.queue_purge(queue_of(site, topic))


@pytest.mark.parametrize(
    ("topic", "roles"), [("requests", ["acquisition"]), ("responses", ["acquisition", "ingest"])]
)
@pytest.mark.parametrize(("command", "prepare"), [("restart-errors", None), ("run", AN_HOUR_LATER)])
def test_what_is_lost_on_the_way_to_or_from_our_ingest_is_sent_again(
    cluster, topic, roles, command, prepare
):
    with own_exchanges() as (_, exchanges, *_):
        start = cluster.start
        cluster.start = lambda *given, prepare=None: start(
            *given, prepare=partial(both, exchanges, prepare)
        )
        lose(cluster, topic, roles)
        cluster.cli(command, prepare=prepare)
        assert cluster.states() == {"a": ("FINISHED", "INGESTED")}
        assert (cluster.versions(), cluster.products("--failed")) == ([("a", 1)], {})


def both(first, second):
    first()
    if second:
        second()


def test_another_ingest_is_asked_again_only_when_overdue_and_told_to(cluster, other_ingest):
    for name in "abc":
        cluster.deliver(name)
    cluster.run()
    sent = {it["sip"]["id"]: it["requestId"] for it in other_ingest.rest()}
    cluster.cli("restart-errors")
    assert cluster.run(status=1, prepare=AN_HOUR_LATER)["failed"] == 3
    assert "no final answer for an hour" in cluster.products("--failed")["a"]["error"]
    assert other_ingest.rest() == []

    other_ingest.send({"requestId": sent["a"], "state": "SUCCESS", "sipId": "V1"})
    cluster.cli("dismiss", "b", "--reason", "it was ignored there")
    cluster.cli("restart-errors", prepare=AN_HOUR_LATER)
    assert [it["sip"]["id"] for it in other_ingest.rest()] == ["c"]
    assert cluster.products("--failed") == {}

    repeat = cluster.products()["c"]["requestId"]
    other_ingest.send({"requestId": sent["c"], "state": "SUCCESS", "sipId": "V1"})
    for state in ("ERROR", "DELETED"):
        other_ingest.send({"requestId": repeat, "state": state, "sipId": "V2"})
    assert cluster.run()["ingested"] == 1


def test_a_dismissed_request_leaves_the_outbox(cluster, other_ingest):
    cluster.deliver("a")
    with own_exchanges() as (_, unbound, *_):
        for prepare in (unbound, partial(both, unbound, AN_HOUR_LATER)):
            cluster.cli("run", status=3, prepare=prepare)
    assert "in the outbox" in cluster.products("--failed")["a"]["error"]
    cluster.cli("dismiss", "a", "--reason", "not wanted")
    assert cluster.json("status")[0]["outbox"] == 0


def test_answers_that_waited_for_the_next_run_are_not_missed(cluster, other_ingest):
    cluster.deliver("a")
    cluster.run()
    other_ingest.send({"requestId": other_ingest.next()["requestId"], "state": "SUCCESS"})
    assert cluster.run(prepare=AN_HOUR_LATER)["ingested"] == 1
    assert "hour" not in cluster.cli("explain", "a").out


@pytest.mark.parametrize("states", [("ERROR", "DELETED"), ("DELETED",), ("DELETED", "SUCCESS")])
def test_a_deleted_request_stays_a_failure(cluster, other_ingest, states):
    cluster.configure(storages="Tape", post_process="delete")
    source = cluster.deliver("a")
    cluster.run()
    answer = {"requestId": other_ingest.next()["requestId"], "sipId": "V1"}
    for state in states:
        other_ingest.send(answer | {"state": state, "errors": ["Full."] * (state == "ERROR")})
    cluster.run(status=1)
    error = cluster.products("--failed")["a"]["error"]
    assert ("deleted at the ingest" in error, "Full." in error) == (True, "ERROR" in states)
    assert source.exists()
    cluster.cli("restart-errors")
    assert other_ingest.next()["requestId"] != answer["requestId"]


def test_what_regards_cannot_hold_fails_here(cluster, other_ingest):
    cluster.configure(storages="Tape", sip="sip_file", product="filename")
    data = cluster.write("data.")
    plain = cluster.write("data")
    faulty = {
        "limit is 128": sips.sip("x" * 129, plain),
        "only MD5": sips.sip("sha", sips.content(plain, algorithm="SHA-256")),
        "NUL": sips.sip("nul", plain, describe={"a": "\0"}),
        "no URL": sips.sip("url", data),
    }
    for name, it in (
        faulty | {"fine": sips.sip("é" * 128, plain, describe={"a": "\\u0000"})}
    ).items():
        cluster.deliver(name, json.dumps(it))
    assert "4 would fail" in cluster.cli("run", "--dry-run", status=1).out
    cluster.run(status=1)
    failed = cluster.products("--failed")
    assert {name for name, it in failed.items() if name in it["error"]} == set(faulty)
    assert [it["sip"]["id"] for it in other_ingest.rest()] == ["é" * 128]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (("@", "-wrong@"), "refuses the login"),
        (("5672/", "5672/absent"), "vhost absent not found."),
    ],
)
def test_a_refused_login_is_named_in_one_line(cluster, change, cause):
    cluster.configure(site={"broker": servers.BROKER.replace(*change)})
    for command in ("check", "run"):
        (line,) = cluster.cli(command, status=3).err.splitlines()
        assert cause in line
        assert "wrong" not in line
