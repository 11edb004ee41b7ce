"""Debian's nginx, Apache, vsftpd and Pure-FTPd, each serving a sender's folder on loopback.

`make .venv/installed-servers` unpacks them into the virtual environment.
"""

import os
import socket
import subprocess
import sys
import threading
from contextlib import suppress
from pathlib import Path

import pytest

from tests.support.commands import wait_for
from tests.support.senders import PASSWORD, LocalFolder, write_certificate

UNPACKED = Path(sys.prefix, "servers")
IS_ROOT, NOBODY = os.geteuid() == 0, 65534


class Daemon(LocalFolder):
    is_remote = True

    def __init__(self, folder):
        super().__init__(folder)
        for path in (folder, self.folder):
            path.chmod(0o777)
        with socket.create_server(("127.0.0.1", 0)) as probe:
            self.port = probe.getsockname()[1]

    def start(self, program, *arguments, as_root=False):
        if not (path := UNPACKED / "usr/sbin" / program).exists():
            pytest.skip(f"no {program}: run `make .venv/installed-servers`")
        libraries = os.pathsep.join(map(str, UNPACKED.glob("**/lib/*-linux-gnu*")))
        command = ["env", f"LD_LIBRARY_PATH={libraries}", path, *arguments]
        if as_root and not IS_ROOT:
            command = ["sudo", "-n", *command]
        self._process = subprocess.Popen(command, stdin=subprocess.DEVNULL, start_new_session=True)
        wait_for(self._answers)

    def _answers(self):
        assert self._process.poll() is None, "the server has ended"
        with suppress(OSError), socket.create_connection(("127.0.0.1", self.port)):
            return True

    def put(self, name, *arguments, **options):
        super().put(name, *arguments, **options)
        for folder in (self.folder / name).parents[: name.count("/")]:
            with suppress(PermissionError):  # The server has made it, as another user.
                folder.chmod(0o777)

    def close(self):
        self._process.terminate()
        self._process.wait()


class WebServer(Daemon):
    is_writable = False

    def __init__(self, folder):
        super().__init__(folder)
        self.scan_path = self.root = f"http://127.0.0.1:{self.port}/out"
        self._log, self._seen = folder / "requests.log", 0

    def requests(self):
        """Returns the method and the path of each request since the last call."""
        lines = self._log.read_text().splitlines()
        new, self._seen = lines[self._seen :], len(lines)
        # Apache sends itself `OPTIONS *` to wake its idle processes.
        return [tuple(line.split(" ")[:2]) for line in new if not line.startswith("OPTIONS *")]


class Nginx(WebServer):
    def __init__(self, folder):
        super().__init__(folder)
        kinds = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
        (settings := folder / "nginx.conf").write_text(f"""
            daemon off; master_process off; pid {folder}/pid; events {{}}
            http {{
                {" ".join(f"{kind}_temp_path {folder}/temp;" for kind in kinds)}
                log_format short $request; access_log {self._log} short;
                server {{ listen 127.0.0.1:{self.port}; root {folder}; autoindex on; }}
            }}
        """)
        self.start("nginx", "-e", folder / "errors.log", "-c", settings)


class TlsProxy(Daemon):
    """Nginx, as a reverse proxy that ends TLS."""

    def __init__(self, folder, upstream):
        folder.mkdir()
        super().__init__(folder)
        self.address, pem = f"https://127.0.0.1:{self.port}", write_certificate(folder / "tls.pem")
        kinds = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
        (settings := folder / "nginx.conf").write_text(f"""
            daemon off; master_process off; pid {folder}/pid; events {{}}
            http {{
                {" ".join(f"{kind}_temp_path {folder}/temp;" for kind in kinds)} access_log off;
                server {{
                    listen 127.0.0.1:{self.port} ssl; ssl_certificate {pem}; ssl_certificate_key {pem};
                    proxy_set_header Host $http_host; proxy_set_header X-Forwarded-Proto https;
                    location / {{ proxy_pass {upstream}; }}
                }}
            }}
        """)
        self.start("nginx", "-e", folder / "errors.log", "-c", settings)


class Apache(WebServer):
    def __init__(self, folder, index_options="FancyIndexing HTMLTable"):
        super().__init__(folder)
        modules = [
            f"LoadModule {name}_module {UNPACKED}/usr/lib/apache2/modules/mod_{name}.so"
            for name in ("mpm_prefork", "authz_core", "dir", "autoindex")
        ]
        # Apache does not serve as root, and another user cannot enter a test's folders from above.
        as_nobody = [f"User #{NOBODY}", f"Group #{NOBODY}", f"ChrootDir {folder}", "DocumentRoot /"]
        lines = [
            *modules,
            *(as_nobody if IS_ROOT else [f"DocumentRoot {folder}"]),
            *(f"Listen 127.0.0.1:{self.port}", "ServerName localhost", f"PidFile {folder}/pid"),
            *(f"ErrorLog {folder}/errors.log", f'CustomLog {self._log} "%r"', "StartServers 4"),
            *("Options Indexes FollowSymLinks", f"IndexOptions {index_options}"),
        ]
        (settings := folder / "apache.conf").write_text("\n".join(lines) + "\n")
        self.start("apache2", "-d", folder, "-f", settings, "-DFOREGROUND")


class Vsftpd(Daemon):
    def __init__(self, folder):
        super().__init__(folder)
        allowed = ("listen", "run_as_launching_user", "anonymous_enable", "write_enable")
        allowed += ("anon_upload_enable", "anon_mkdir_write_enable", "anon_other_write_enable")
        lines = [
            *(f"{option}=YES" for option in allowed),
            *(f"{option}=NO" for option in ("seccomp_sandbox", "isolate", "isolate_network")),
            *("listen_address=127.0.0.1", f"listen_port={self.port}", f"anon_root={folder}"),
            *("ftp_username=nobody", "anon_umask=022"),
        ]
        (settings := folder / "vsftpd.conf").write_text("\n".join(lines) + "\n")
        self.start("vsftpd", settings)
        self.scan_path = self.root = f"ftp://127.0.0.1:{self.port}/~/out"


class PureFtpd(Daemon):
    """It must be started as root. It asks a socket of the test's who may log in."""

    def __init__(self, folder, most_listed=10_000):
        super().__init__(folder)
        self._doorman = socket.create_server(str(folder / "door"), family=socket.AF_UNIX)
        threading.Thread(target=self._let_in, args=[folder], daemon=True).start()
        self.start(
            "pure-ftpd",
            *("-S", f"127.0.0.1,{self.port}", "-l", f"extauth:{folder}/door", "-g", folder / "pid"),
            *("-A", "-H", "-f", "none", "-U", "000:000", "-L", f"{most_listed}:8"),
            as_root=True,
        )
        self.root = f"ftp://sender@127.0.0.1:{self.port}/out"
        self.scan_path = {"path": self.root, "password": PASSWORD}

    def _let_in(self, folder):
        with suppress(OSError):
            while True:
                with self._doorman.accept()[0] as asking:
                    question = b""
                    while not question.endswith(b"end\n") and (more := asking.recv(4096)):
                        question += more
                    verdict = 1 if f"password:{PASSWORD}\n".encode() in question else -1
                    answer = f"auth_ok:{verdict}\nuid:{NOBODY}\ngid:{NOBODY}\ndir:{folder}\nend\n"
                    asking.sendall(answer.encode())

    def close(self):
        super().close()
        self._doorman.close()
