import signal
import ssl
import subprocess
import time
from functools import partial

import pytest

from dataprovider.bus import amqp
from dataprovider.bus.receiver import Receiver
from dataprovider.bus.relay import Relay
from dataprovider.service import driver
from tests.conftest import IS_LONG
from tests.support import faults, servers
from tests.support.amqp_client import REQUEST, request
from tests.support.commands import wait_for
from tests.support.sips import metadata, sip

pytestmark = pytest.mark.server


def test_an_outside_client_is_answered(cluster, client):
    cluster.serve("ingest")
    first = request("one", sip("a", cluster.deliver("a")))
    client.send(request("not ours", sip("b")), tenant=cluster.settings["tenant"] + "-other")
    client.send(first)
    granted, success = client.next(), client.next()
    assert granted == {"requestId": "one", "providerId": "a", "state": "GRANTED", "errors": []}
    assert (success["state"], success["sipId"][-3:]) == ("SUCCESS", ":V1")
    assert client.properties.headers["regards.converter"] == "JACKSON"

    client.send(dict(reversed(first.items())))
    assert client.next() == success
    for body, code in [
        (request("one", sip("other")), "DUPLICATE_REQUEST_ID"),
        (request("two", {"id": "no type"}), "INVALID_REQUEST"),
        (request("3" * 37, sip("c")), "INVALID_REQUEST"),
        (request("four", sip("d", cluster / "chains.yaml")), "PATH_NOT_ALLOWED"),
    ]:
        client.send(body)
        answer = client.next()
        assert (answer["state"], answer["errors"][0].partition(":")[0]) == ("DENIED", code)
    assert cluster.versions() == [("a", 1)]


def test_unreadable_messages_are_kept_aside_and_block_nothing(cluster, client):
    cluster.serve("ingest")
    client.send(b"\xff\xfe\x00 not JSON")
    client.send(b'{"requestId": "cut", "sip": {')
    client.send(b'{"requestId": "deep", "sip": ' + b"[" * 5000 + b"]" * 5000 + b"}")
    client.send(request("fine", sip("a")))
    answers = {(it["requestId"], it["state"]) for it in (client.next() for _ in range(4))}
    assert answers == {
        ("cut", "DENIED"),
        ("deep", "DENIED"),
        ("fine", "GRANTED"),
        ("fine", "SUCCESS"),
    }
    with servers.channel() as channel:
        dead = f"dataprovider.{cluster.settings['tenant']}.dead"
        wait_for(lambda: channel.queue_declare(dead, passive=True).method.message_count == 3)
    wait_for(lambda: cluster.json("status")[0]["deadLetters"] == 3)


def test_another_ingest_answers(cluster, other_ingest):
    cluster.deliver("a", "one")
    assert "unanswered: a" in cluster.cli("run", "--wait", "200ms", status=1).out
    sent, properties = other_ingest.next(), other_ingest.properties
    assert list(sent) == ["requestId", "metadata", "sip"]
    assert sent["metadata"]["storages"][0]["pluginBusinessId"] == "Tape"
    assert properties.headers == {
        "regards.tenant": cluster.settings["tenant"],
        "regards.type": REQUEST,
        "__TypeId__": REQUEST,
        "regards.converter": "GSON",
    }
    assert (properties.priority, properties.delivery_mode) == (1, 2)
    assert (properties.content_type, properties.content_encoding) == ("application/json", "UTF-8")

    cluster.deliver("a", "two")
    assert cluster.run()["held"] == 1  # one request in flight
    other_ingest.send({"requestId": "someone else's", "state": "ERROR"})
    other_ingest.send({"requestId": sent["requestId"], "state": "SUCCESS", "sipId": "V1"})
    waiting = cluster.start("run", "--wait", "60s")
    second = other_ingest.next()
    other_ingest.send({"requestId": sent["requestId"], "state": "ERROR", "errors": ["stale"]})
    other_ingest.send({"requestId": second["requestId"], "state": "SUCCESS", "sipId": "V2"})
    other_ingest.send({"requestId": second["requestId"], "state": "ERROR", "errors": ["late"]})
    waiting.expect(0)
    cluster.run()
    product = cluster.products()["a"]
    assert (product["sipState"], product["sipId"], product["error"]) == ("INGESTED", "V2", None)


def test_a_newer_version_waits_an_hour_at_most(cluster, other_ingest):
    for text, shift in (("one", 0), ("two", 3601)):
        cluster.deliver("a", text)
        cluster.run(prepare=partial(faults.shift_clock, shift))
    assert other_ingest.next()["requestId"] != other_ingest.next()["requestId"]


def use_exchange(name):
    amqp.TYPES[amqp.Topic.REQUESTS] = name


def test_a_request_that_no_queue_takes_stays_in_the_outbox(cluster, other_ingest):
    cluster.deliver("a")
    lonely = servers.unique_name()
    try:
        assert (
            "No queue is bound"
            in cluster.cli("run", status=3, prepare=partial(use_exchange, lonely)).err
        )
    finally:
        with servers.channel() as channel:
            channel.exchange_delete(f"regards.broadcast.{lonely}")
    assert cluster.json("status")[0]["outbox"] == 1
    cluster.run()
    assert other_ingest.next()["sip"]["id"] == "a"


@pytest.fixture
def wire(cluster, proxy):
    wire = proxy(servers.BROKER, 5672)
    cluster.settings["broker"] = wire.url
    cluster.configure()
    return wire


def test_with_the_broker_away_a_run_exits_3_and_loses_nothing(cluster, wire):
    cluster.deliver_many(5)
    wire.is_away = True
    failed = cluster.cli("run", status=3)
    assert ":***@" in failed.err
    cluster.cli("check", status=3)
    wire.is_away = False
    assert cluster.run()["ingested"] == 5


def test_a_connection_that_is_cut_again_and_again_loses_and_repeats_nothing(cluster, wire):
    cluster.deliver_many(count := 5000 if IS_LONG else 2000)
    wire.cut_after = 1_000_000
    cluster.run("--wait", "5m")
    assert wire.cuts >= 5
    assert cluster.versions() == [(f"{number:05}.dat", 1) for number in range(count)]


def test_a_long_copy_does_not_drop_the_connection(cluster, wire):
    cluster.settings["broker"] = wire.url + "?heartbeat=1"
    cluster.configure()
    cluster.deliver("huge")
    assert cluster.run(prepare=partial(faults.slow_copies, 5))["ingested"] == 1
    assert wire.connections == 2  # one to publish and one to consume, as at the start


def test_amqps_verifies_the_broker(cluster, proxy):
    key, certificate = cluster / "key.pem", cluster / "certificate.pem"
    cluster.write(
        "openssl.cnf", "[req]\ndistinguished_name=dn\n[dn]\n[ext]\nsubjectAltName=IP:127.0.0.1\n"
    )
    make = "openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=test -config openssl.cnf -extensions ext"
    subprocess.run(
        [*make.split(), "-keyout", key, "-out", certificate], cwd=cluster.folder, check=True
    )
    tls = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    tls.load_cert_chain(certificate, key)
    cluster.settings["broker"] = proxy(servers.BROKER, 5672, tls).url.replace("amqp:", "amqps:")
    cluster.configure()
    cluster.deliver("a")
    assert "certificate" in cluster.cli("check", status=3).err
    cluster.environment["SSL_CERT_FILE"] = str(certificate)
    assert cluster.run()["ingested"] == 1


def test_concurrent_requests_for_one_provider_id_get_distinct_versions(cluster, client):
    for _ in range(3):
        cluster.serve("ingest")
    for number in range(20):
        client.send(
            request(f"r{number}", sip("same"))
            | {"metadata": metadata(sessionOwner=f"o{number % 4}")}
        )
    answers = [client.next() for _ in range(40)]
    versions = [int(it["sipId"].rpartition("V")[2]) for it in answers if it["state"] == "SUCCESS"]
    assert sorted(versions) == list(range(1, 21))


def test_three_services_share_the_work_and_survive_the_death_of_one(cluster):
    cluster.configure(schedule="1s", files={"data": {"paths": "incoming", "mime_type": "a/b"}})
    cluster.cli("pause", "inbox")
    cluster.deliver_many(count := 10_000 if IS_LONG else 5000)
    services = [cluster.serve() for _ in range(3)]
    cluster.cli("resume", "inbox")
    victim = wait_for(lambda: next((it for it in services if "deposit.stored" in it.out), None))
    victim.signal(signal.SIGKILL)
    cluster.wait_until_ingested(count, seconds=240)
    assert cluster.versions() == [(f"{number:05}.dat", 1) for number in range(count)]
    assert sum("deposit.stored" in it.out for it in services) > 1
    assert len(cluster.json("status")[0]["services"]) == 2


def test_processes_that_start_at_once_migrate_once(site):
    for started in [site.start("status") for _ in range(5)]:
        started.expect(0)


def connect_slowly():
    prepare = Relay.prepare

    def slowly(*arguments):
        time.sleep(1)
        prepare(*arguments)

    faults.inject(Relay, "prepare", slowly)
    save = Receiver.save
    faults.inject(
        Receiver, "save", lambda self: (time.sleep(0.1 * bool(self._entries)), save(self))
    )
    faults.inject(driver, "_QUIET_WITH_ALL_ANSWERED", 0.9)


def test_a_command_waits_for_what_it_has_sent_to_itself_however_slowly_it_connects(cluster):
    cluster.deliver("a")
    cluster.run()
    cluster.cli("delete", "a", "--yes", prepare=connect_slowly)
    assert cluster.states()["a"][1] == "DELETED"
