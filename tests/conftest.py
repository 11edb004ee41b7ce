import os
import shutil
from contextlib import ExitStack, closing
from functools import partial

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
def page():
    from tests.support.browser import a_page

    with a_page() as page:
        yield page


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


SENDERS = ["local", "sftp", "sftp-password", "ftp", "ftp-list", "ftps", "ftps-list", "s3"]
SENDERS += ["vsftpd", "pure-ftpd"]
WEB_SERVERS = ["nginx", "apache"]


@pytest.fixture
def start(request, tmp_path_factory, home):
    """Starts a place where a sender delivers, by its name in SENDERS or WEB_SERVERS."""
    from tests.support import daemons, senders

    makers = {
        "local": senders.LocalFolder,
        "sftp": senders.Sftp,
        "sftp-password": partial(senders.Sftp, by_password=True),
        "ftp": senders.Ftp,
        "ftp-list": partial(senders.Ftp, mlsd=False),
        "ftps": partial(senders.Ftp, tls=True),
        "ftps-list": partial(senders.Ftp, tls=True, mlsd=False),
        "vsftpd": daemons.Vsftpd,
        "pure-ftpd": daemons.PureFtpd,
        "nginx": daemons.Nginx,
        "apache": daemons.Apache,
        "web": senders.Web,
    }

    def started(name, **options):
        if name == "s3":
            s3 = request.getfixturevalue("s3")
            home.environment |= s3.ENVIRONMENT
            return senders.S3(s3.Bucket(request.getfixturevalue("seaweed").endpoint))
        return stack.enter_context(closing(makers[name](tmp_path_factory.mktemp(name), **options)))

    with ExitStack() as stack:
        yield started


@pytest.fixture(params=SENDERS + WEB_SERVERS)
def sender(request, start):
    return start(request.param)


@pytest.fixture(params=SENDERS)
def writable_sender(request, start):
    return start(request.param)
