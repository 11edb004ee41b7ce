"""Places where a sender delivers: a local folder, and real servers on loopback."""

import asyncio
import datetime
import io
import logging
import os
import ssl
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import asyncssh
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from pyftpdlib.authorizers import DummyAuthorizer
from pyftpdlib.handlers import FTPHandler, TLS_FTPHandler
from pyftpdlib.ioloop import IOLoop
from pyftpdlib.servers import FTPServer

from tests.support import faults

PASSWORD = "s3cr3t#pass/word"
for name in ("pyftpdlib", "asyncssh"):
    logging.getLogger(name).setLevel(logging.CRITICAL)
    logging.getLogger(name).addHandler(logging.NullHandler())


class LocalFolder:
    """`scan_path` is what chains.yaml says of it, and `root` how its files' names start."""

    is_remote, is_writable, has_any_bytes = False, True, True

    def __init__(self, folder):
        self.folder = folder / "out"
        self.folder.mkdir(parents=True)
        self.scan_path = self.root = str(self.folder)

    def put(self, name, content=None, mtime=1_700_000_017):
        (path := self.folder / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(f"the content of {name!a}".encode() if content is None else content)
        if mtime:
            os.utime(path, (mtime, mtime))

    def remove(self, name):
        (self.folder / name).unlink()

    def contents(self):
        files = (it for it in self.folder.rglob("*") if it.is_file())
        return {str(it.relative_to(self.folder)): it.read_bytes() for it in files}

    def close(self):
        pass


class Sftp(LocalFolder):
    is_remote = True

    def __init__(self, folder, server=asyncssh.SFTPServer, by_password=False):
        super().__init__(folder)
        self.host_key, user_key = (asyncssh.generate_private_key("ssh-ed25519") for _ in "ab")
        user_key.write_private_key(folder / "key")
        (folder / "key").chmod(0o600)
        self.logins = self.most_logins = 0
        outer = self

        class Doorman(asyncssh.SSHServer):
            def connection_made(self, connection):
                outer.logins += 1
                outer.most_logins = max(outer.logins, outer.most_logins)

            def connection_lost(self, error):
                outer.logins -= 1

            def password_auth_supported(self):
                return True

            def validate_password(self, user, password):
                return password == PASSWORD

        async def listen():
            return await asyncssh.listen(
                "127.0.0.1",
                0,
                server_factory=Doorman,
                server_host_keys=[self.host_key],
                authorized_client_keys=asyncssh.import_authorized_keys(
                    user_key.export_public_key().decode()
                ),
                sftp_factory=lambda channel: server(channel, chroot=os.fsencode(folder)),
            )

        self._loop = asyncio.new_event_loop()
        self.port = (server_ := self._loop.run_until_complete(listen())).get_port()
        self._server = server_
        threading.Thread(target=self._loop.run_forever, daemon=True).start()
        self.hosts = folder / "hosts"
        self.hosts.write_text(
            f"[127.0.0.1]:{self.port} {self.host_key.export_public_key().decode()}"
        )
        self.root = f"sftp://sender@127.0.0.1:{self.port}/out"
        self.scan_path = {
            "path": self.root,
            **({"password": PASSWORD} if by_password else {"key": str(folder / "key")}),
            "known_hosts": str(self.hosts),
        }

    def close(self):
        async def end():
            self._server.close()
            for task in asyncio.all_tasks() - {asyncio.current_task()}:
                task.cancel()
            self._loop.call_later(0.05, self._loop.stop)

        asyncio.run_coroutine_threadsafe(end(), self._loop)


def write_certificate(path):
    """With its key. It is made out to another name than the server's address, as many are."""
    key, name = ec.generate_private_key(ec.SECP256R1()), x509.Name.from_rfc4514_string("CN=ftp")
    now, day = datetime.datetime.now(datetime.UTC), datetime.timedelta(days=1)
    builder = x509.CertificateBuilder(name, name, key.public_key(), 1, now - day, now + day)
    pem = serialization.Encoding.PEM
    secret = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    path.write_bytes(builder.sign(key, hashes.SHA256()).public_bytes(pem) + secret)
    return path


class Ftp(LocalFolder):
    is_remote = True

    def __init__(self, folder, tls=False, mlsd=True, port=0, certificate=None):
        super().__init__(folder)
        base = TLS_FTPHandler if tls else FTPHandler

        class Handler(base):
            authorizer = DummyAuthorizer()
            proto_cmds = {k: v for k, v in base.proto_cmds.items() if mlsd or k[:3] != "MLS"}
            unicode_errors, auth_failed_timeout, ssl_context = "surrogateescape", 0, None
            certfile = str(certificate or write_certificate(folder / "server.pem"))
            tls_control_required = tls_data_required = True

            def push(self, data):
                FTPHandler.__mro__[1].push(self, os.fsencode(data))

        Handler.authorizer.add_user("sender", PASSWORD, str(folder), perm="elradfmw")
        self.handler, self._is_open = Handler, True
        self.server = FTPServer(("127.0.0.1", port), Handler, ioloop=IOLoop())
        self.root = f"ftp{'s' * tls}://sender@127.0.0.1:{self.server.address[1]}/out"
        self.scan_path = {"path": self.root, "password": PASSWORD}
        self.scan_path |= {"certificate": Handler.certfile} if tls else {}
        self._thread = threading.Thread(target=self._serve, daemon=True)
        self._thread.start()

    def _serve(self):
        while self._is_open:
            self.server.ioloop.loop(0.05, blocking=False)
        self.server.close_all()

    def close(self):
        self._is_open = False
        self._thread.join()


class Web(LocalFolder):
    """Python's own web server, which ignores ranges. `answer` may reply in its place."""

    is_remote, is_writable = True, False

    def __init__(self, folder, certificate=None):
        super().__init__(folder)
        self.answer, self.asked, outer = lambda request: None, [], self

        class Handler(SimpleHTTPRequestHandler):
            def send_head(self):
                outer.asked.append(self)
                if not (reply := outer.answer(self)):
                    return super().send_head()
                status, headers, body = reply
                self.send_response(status)
                for name, value in ({"Content-Length": len(body)} | headers).items():
                    if value is not None:
                        self.send_header(name, value)
                self.end_headers()
                return io.BytesIO(body)

            def log_message(self, *_):
                pass

        self._server = ThreadingHTTPServer(("127.0.0.1", 0), partial(Handler, directory=folder))
        self._server.handle_error = lambda *_: None
        if certificate:
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            context.load_cert_chain(certificate)
            self._server.socket = context.wrap_socket(self._server.socket, server_side=True)
        self.port = self._server.server_port
        self.root = f"http{'s' * bool(certificate)}://127.0.0.1:{self.port}/out"
        self.scan_path = {"path": self.root}
        threading.Thread(target=self._server.serve_forever, args=[0.05], daemon=True).start()

    def close(self):
        self._server.shutdown()
        self._server.server_close()


class S3:
    is_remote, is_writable, has_any_bytes = True, True, False

    def __init__(self, bucket):
        self._bucket, self._client = {"Bucket": bucket.name}, bucket.client
        self.root = f"s3://{bucket.name}/out"
        self.scan_path = {"path": self.root, "endpoint": bucket.endpoint}

    def put(self, name, content=None, mtime=None):
        content = f"the content of {name!a}".encode() if content is None else content
        self._client.put_object(**self._bucket, Key=f"out/{name}", Body=content)

    def remove(self, name):
        self._client.delete_object(**self._bucket, Key=f"out/{name}")

    def contents(self):
        pages = self._client.get_paginator("list_objects_v2").paginate(
            **self._bucket, Prefix="out/"
        )
        keys = [it["Key"] for page in pages for it in page.get("Contents", ())]
        return {
            key[4:]: self._client.get_object(**self._bucket, Key=key)["Body"].read()
            for key in keys
            if not key.endswith("/")
        }

    def close(self):
        pass


def note_downloads(die_after=None):
    """For a command's own process. Each chunk that comes is a line in the file `downloads`."""
    from dataprovider.sources.server import ServerSource

    read, read_small = ServerSource.read, ServerSource.read_small

    def note(source, location, chunk):
        with open("downloads", "ab") as log:
            name = os.fsencode(location.removeprefix(source.root))[1:]
            log.write(b"%d %b\n" % (len(chunk), name))

    def noting(self, location, start=0, expected=0):
        for chunk in read(self, location, start, expected):
            note(self, location, chunk)
            yield chunk
            if die_after and (start := start + len(chunk)) > die_after:
                faults.die()

    def noting_small(self, files):
        for location, content in (found := read_small(self, files)).items():
            if content:
                note(self, location, content)
        return found

    faults.inject(ServerSource, "read", noting)
    faults.inject(ServerSource, "read_small", noting_small)


def downloads(home):
    """Bytes by file, since the last call."""
    found, log = {}, Path(home / "downloads")
    for line in log.read_bytes().splitlines() if log.exists() else ():
        size, name = os.fsdecode(line).split(" ", 1)
        found[name] = found.get(name, 0) + int(size)
    log.unlink(missing_ok=True)
    return found


def configure(home, *paths, kind=None, **chain):
    paths = [getattr(it, "scan_path", it) for it in paths]
    home.configure({"files": {"data": {"paths": paths} | (kind or {})}}, **chain)


def run(home, *arguments, **options):
    return home.run(*arguments, prepare=note_downloads, **options)


def spooled(home):
    """Returns the names of the copies in the spool, and of the only copies."""
    patterns = (".dataprovider-spool/*/**/*", "only-copies/**/*")
    found = (it for pattern in patterns for it in (home / ".dataprovider/work").glob(pattern))
    return [it.name for it in found if it.is_file()]
