"""PostgreSQL behind PgBouncer."""

import os
import shutil
import socket
import subprocess
from contextlib import ExitStack, closing, suppress
from urllib.parse import urlsplit

import psycopg
import pytest

from tests.support import servers
from tests.support.commands import wait_for
from tests.support.home import Home

pytestmark = pytest.mark.server


def answers(url):
    with suppress(psycopg.OperationalError), psycopg.connect(url):
        return True
    return False


@pytest.fixture
def behind_pgbouncer(tmp_path):
    program = shutil.which("pgbouncer", path=f"{os.environ['PATH']}:/usr/sbin")
    if not program:
        pytest.skip("pgbouncer is not installed")

    def start(*settings):
        server = urlsplit(stack.enter_context(servers.database()))
        with socket.create_server(("127.0.0.1", 0)) as free:
            port = free.getsockname()[1]
        login = f"user={server.username}" + f" password={server.password}" * bool(server.password)
        lines = [
            "[databases]",
            f"* = host={server.hostname} port={server.port or 5432} {login}",
            "[pgbouncer]",
            *("listen_addr = 127.0.0.1", f"listen_port = {port}", "unix_socket_dir ="),
            *("auth_type = any", *settings),
        ]
        (tmp_path / "pool.ini").write_text("\n".join(lines) + "\n")
        as_a_user = ["-u", "nobody"] if os.geteuid() == 0 else []
        process = stack.enter_context(
            subprocess.Popen([program, "-q", *as_a_user, tmp_path / "pool.ini"])
        )
        stack.callback(process.kill)
        url = f"postgresql://{server.username}@127.0.0.1:{port}{server.path}"
        wait_for(lambda: answers(url))
        with ExitStack() as busy:  # The pool has several sessions, as that of a busy site has.
            for _ in range(2):
                busy.enter_context(psycopg.connect(url)).execute("SELECT 1")
        return stack.enter_context(closing(Home(tmp_path / "site", database=url)))

    with ExitStack() as stack:
        yield start


@pytest.mark.parametrize("round_robin", [0, 1])
def test_transaction_mode_is_refused_by_name(behind_pgbouncer, round_robin):
    home = behind_pgbouncer("pool_mode = transaction", f"server_round_robin = {round_robin}")
    home.deliver("a")
    for command in ("check", "run", "serve"):
        assert "a pooler in transaction mode" in home.cli(command, status=3).err
    assert not (home / "archive").exists()


def test_session_mode_works(behind_pgbouncer):
    home = behind_pgbouncer("pool_mode = session")
    home.deliver("a")
    assert home.run()["ingested"] == 1
