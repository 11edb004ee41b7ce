import os
import shutil
from contextlib import ExitStack, closing

import pytest
from hypothesis import HealthCheck, settings

from dataprovider.db.database import Database
from dataprovider.db.migrations import migrate
from tests.support import servers
from tests.support.amqp_client import REQUEST, RESPONSE, Client
from tests.support.home import Home

IS_LONG = bool(os.environ.get("DATAPROVIDER_TEST_LONG"))

settings.register_profile(
    "ours",
    deadline=None,
    database=None,
    derandomize=not IS_LONG,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("ours")


_SERVERS = {"cluster", "migrated_database", "seaweed", "page"}


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Marks each test that gets a server from a fixture, by name or through a parameter."""
    for item in items:
        parameters = item.callspec.params.values() if hasattr(item, "callspec") else ()
        if _SERVERS & {*item.fixturenames, *(it for it in parameters if isinstance(it, str))}:
            item.add_marker("server")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.skipped and os.environ.get("DATAPROVIDER_TEST_NO_SKIPS"):
        report.outcome, report.longrepr = "failed", f"Skipped: {report.longrepr}"
    return report


@pytest.fixture
def home(tmp_path):
    """On SQLite and the embedded queue."""
    with closing(Home(tmp_path)) as home:
        yield home


@pytest.fixture(scope="session")
def migrated_database(tmp_path_factory):
    """To be copied, which is far quicker than running the revisions for each test."""
    with servers.database() as url:
        with closing(Database(url, tmp_path_factory.mktemp("state"))) as db:
            migrate(db)
        yield url


@pytest.fixture
def cluster(tmp_path, migrated_database):
    """On PostgreSQL and RabbitMQ."""
    with ExitStack() as stack:
        url = stack.enter_context(servers.database(copy_of=migrated_database))
        tenant = stack.enter_context(servers.tenant())
        yield stack.enter_context(
            closing(Home(tmp_path, database=url, broker=servers.BROKER, tenant=tenant))
        )


@pytest.fixture(params=["home", "cluster"], ids=["sqlite", "postgres+rabbitmq"])
def site(request):
    """On each of the two."""
    return request.getfixturevalue(request.param)


@pytest.fixture
def proxy():
    with ExitStack() as stack:
        yield lambda *arguments: stack.enter_context(closing(servers.Proxy(*arguments)))


@pytest.fixture
def s3(monkeypatch):
    from tests.support import s3

    for name, value in s3.ENVIRONMENT.items():
        monkeypatch.setenv(name, value)
    return s3


@pytest.fixture
def moto():
    from tests.support.s3 import Moto

    with closing(Moto()) as server:
        yield server


@pytest.fixture(scope="session")
def seaweed(tmp_path_factory):
    from tests.support.seaweed import Seaweed

    with closing(Seaweed(folder := tmp_path_factory.mktemp("seaweed"))) as server:
        yield server
    shutil.rmtree(folder)


@pytest.fixture(params=["moto", "seaweed"])
def bucket(request, s3):
    """On each of the two servers."""
    return s3.Bucket(request.getfixturevalue(request.param).endpoint)


@pytest.fixture
def client(cluster):
    with servers.channel() as channel:
        yield Client(channel, cluster.settings["tenant"], REQUEST, RESPONSE)


@pytest.fixture
def other_ingest(cluster):
    cluster.settings["ingest"] = {"embedded": False}
    cluster.configure(storages="Tape", ingest_chain="Theirs")
    with servers.channel() as channel:
        yield Client(channel, cluster.settings["tenant"], RESPONSE, REQUEST)


@pytest.fixture
def hook():
    from tests.support.receivers import Hook

    with closing(Hook()) as receiver:
        yield receiver


@pytest.fixture
def mailbox():
    from tests.support.receivers import Mailbox

    with closing(Mailbox()) as receiver:
        yield receiver
