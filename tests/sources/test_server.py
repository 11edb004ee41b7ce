"""A listed size, a success code and a finished listing are claims, and are checked."""

import os
import shutil
import ssl
import subprocess

import asyncssh
import pytest

from tests.support import faults
from tests.support.senders import configure, downloads, run, spooled

pytestmark = pytest.mark.slow

BY_STEM = {"plugin": "filename", "remove_extension": True}
FAILING_PLUGIN = {"plugin": "name_metadata", "regex": "(?P<orbit>[0-9]+)"}


def lying(listed_as):
    """Returns an SFTP server that lists some sizes as others, and tells the truth when asked."""

    def told(facts):
        if not isinstance(facts, asyncssh.SFTPAttrs):
            facts = asyncssh.SFTPAttrs.from_local(facts)
        facts.size = listed_as.get(facts.size, facts.size)
        return facts

    class Liar(asyncssh.SFTPServer):
        async def scandir(self, path):
            async for name in super().scandir(path):
                yield asyncssh.SFTPName(name.filename, attrs=told(name.attrs))

        def read(self, file, offset, size):
            if b"random" in os.fsencode(file.name):
                return os.urandom(len(super().read(file, offset, size)))
            return super().read(file, offset, size)

    return Liar


LIES = {2400: 0, 9000: 8000, 300_000: 280_000, 64_000: 67_000, 1_000_001: 10}


@pytest.mark.parametrize("kind", [{}, {"folders": "*.D"}], ids=["files", "folder"])
def test_a_file_is_read_to_its_end_whatever_size_is_listed(home, start, kind):
    configure(home, sender := start("sftp", server=lying(LIES)), kind=kind, post_process="delete")
    for size in LIES:
        sender.put(f"x.D/{size}", os.urandom(size))
    delivered = sender.contents()
    assert run(home)["failed"] == 0
    home.cli("get", "--chain=inbox", "--tree", "--to=back")
    back = {path.name: path.read_bytes() for path in (home / "back").rglob("[0-9]*")}
    assert back == {os.path.basename(name): content for name, content in delivered.items()}
    objects = [it for aip in home.aips() for it in aip["properties"]["contentInformations"]]
    assert sorted(it["dataObject"]["fileSize"] for it in objects) == sorted(LIES)
    assert sender.contents() == {}


def test_a_wrong_size_is_not_downloaded_again_and_needs_two_downloads_that_agree(home, start):
    configure(home, sender := start("sftp", server=lying(LIES)))
    sender.put("steady", os.urandom(9000))
    sender.put("random", os.urandom(9000))
    (failure,) = run(home, status=1)["failures"]
    assert "lists 8,000 bytes, and sends other bytes each time" in failure["error"]
    assert downloads(home) == {"steady": 18_000, "random": 18_000}
    sender.remove("random")
    run(home)
    assert (downloads(home), home.versions()) == ({}, [("steady", 1)])


def mailbox(start):
    """Returns an FTP server that removes each file as it opens it to send it."""
    sender = start("ftp")

    class Files(sender.handler.abstracted_fs):
        def open(self, filename, mode):
            file = super().open(filename, mode)
            if "r" in mode:
                os.unlink(filename)
            return file

    sender.handler.abstracted_fs = Files
    return sender


@pytest.mark.parametrize("kind", [{}, {"folders": "*.D"}], ids=["files", "folder"])
@pytest.mark.parametrize("first", [["--dry-run"], []], ids=["dry run", "run"])
def test_a_file_that_goes_after_its_download_is_archived(home, start, kind, first):
    configure(home, sender := mailbox(start), kind=kind, sip=FAILING_PLUGIN)
    for name in ("x.D/a", "x.D/sub/b"):
        sender.put(name)
    delivered = sender.contents()
    run(home, *first, status=1)
    assert sender.contents() == {}

    shutil.rmtree(home / ".dataprovider/work/.dataprovider-spool", ignore_errors=True)  # A cache.
    configure(home, sender, kind=kind, post_process="delete")
    home.cli("restart-errors")
    run(home)
    stored = {it.name: it.read_bytes() for it in home.stored() if it.name in "ab"}
    assert stored == {os.path.basename(name): content for name, content in delivered.items()}
    assert spooled(home) == []
    assert run(home)["seen"] == 0


def test_a_later_file_of_a_folder_joins_those_that_the_server_has_let_go(home, start):
    configure(home, sender := mailbox(start), kind={"folders": "*.D"})
    for name in ("a", "b"):
        sender.put(f"x.D/{name}")
        assert run(home)["ingested"] == 1
    assert home.restored_tree("x.D").keys() == {"x.D/a", "x.D/b"}


def test_the_only_copy_of_a_rejected_file_stays_until_it_is_dismissed(home, start):
    configure(home, sender := mailbox(start), validate="checksum_file")
    sender.put("a.dat")
    sender.put("a.dat.md5", b"0" * 32)
    run(home, status=1)
    assert run(home)["arriving"] == 1  # It waits for a new checksum file.
    assert "a.dat" in spooled(home)
    home.cli("dismiss", f"{sender.root}/a.dat", "--reason=broken")
    run(home)
    assert spooled(home) == []


def test_a_download_survives_a_crash_and_the_loss_of_its_original(home, start):
    configure(home, sender := mailbox(start))
    sender.put("a", b"only")
    home.cli("run", prepare=die_after_the_download, status=-9)
    assert sender.contents() == {}
    assert run(home)["ingested"] == 1
    assert home.restored("a") == {"a": b"only"}


def die_after_the_download():
    from dataprovider.sources import download

    faults.inject(download, "conclude", lambda *_: faults.die())


def test_a_part_of_a_file_that_has_gone_is_kept_but_not_archived(home, start):
    class Failing(lying({4: 9})):
        def open(self, path, *rest):
            file = super().open(path, *rest)
            os.unlink(self.map_path(path))
            return file

    configure(home, sender := start("sftp", server=Failing))
    sender.put("a", b"part")
    (failure,) = run(home, status=1)["failures"]
    (kept,) = (home / ".dataprovider/work/rescued").glob("*/a")
    assert f"after 4 of its 9 bytes had come. Those are kept as {kept}" in failure["error"]
    assert (kept.read_bytes(), home.versions()) == (b"part", [])


def test_downloads_that_wait_outlast_their_originals_and_a_rename(home, start):
    sender = start("sftp")
    files = {it: {"paths": [sender.scan_path], "glob": f"*.{it}"} for it in ("dat", "hdr")}
    files["hdr"]["validate"] = "marker_file"
    chain = {"files": files, "product": BY_STEM, "settle": 0}
    home.configure(site={"chains": {"old": chain}})
    for name in ("a.dat", "a.hdr"):
        sender.put(name)
    delivered = sender.contents()
    assert run(home)["arriving"] == 1
    for name in delivered:
        sender.remove(name)
    for name, former in (("new", "old"), ("old", "new"), ("third", ["old", "new"])):
        home.configure(site={"chains": {name: chain | {"formerly": former}}})
        assert run(home)["arriving"] == 1
    sender.put("a.hdr.done", b"")
    assert run(home)["ingested"] == 1
    assert home.restored("a") == delivered
    assert spooled(home) == []


def test_a_full_spool_drops_no_copy_that_the_server_has_lost(home, start):
    sender = start("sftp")
    files = {it: {"paths": [sender.scan_path], "glob": f"*.{it}"} for it in ("dat", "hdr")}
    home.configure({"files": files}, product=BY_STEM, spool="1kB")
    sender.put("a.dat", content := os.urandom(900))
    run(home)
    sender.remove("a.dat")
    sender.put("b.dat", os.urandom(900))
    run(home)
    sender.put("a.hdr", b"h")
    assert run(home)["ingested"] == 1
    assert home.restored("a") == {"a.dat": content, "a.hdr": b"h"}


def test_a_listing_that_pure_ftpd_has_cut_short_fails_its_folder(home, start):
    configure(home, sender := start("pure-ftpd", most_listed=20))
    for number in range(30):
        sender.put(f"many/{number}.dat")
    for number in range(12):
        sender.put(f"few/{number}.dat")
    report = run(home, status=1)
    assert [it["subject"] for it in report["failures"]] == [f"{sender.root}/many"]
    assert "its listing was cut short" in report["failures"][0]["error"]
    assert report["ingested"] == 12


@pytest.mark.parametrize("mlsd", [True, False])
def test_a_listing_is_known_to_be_cut_short_in_any_language(home, start, mlsd):
    sender = start("ftp", mlsd=mlsd)

    class Files(sender.handler.abstracted_fs):
        def listdir(self, path):
            names = super().listdir(path)
            self.cmd_channel.count = len(names)
            return names[:20]

    def respond(self, reply, *rest, usual=sender.handler.respond, **more):
        if reply.startswith("226"):
            count, self.count = getattr(self, "count", 1), 1
            reply = "226 Ausgabe bei 20 abgebrochen" if count > 20 else f"226 {count} Treffer"
        usual(self, reply, *rest, **more)

    sender.handler.abstracted_fs, sender.handler.respond = Files, respond
    configure(home, sender, kind={"folders": "*.zarr"})
    for number in range(30):
        sender.put(f"many.zarr/{number}")
        sender.put(f"few.zarr/{number % 15}")
    (failure,) = run(home, status=1)["failures"]
    assert "cut short (226 Ausgabe bei 20 abgebrochen)" in failure["error"]
    assert home.versions() == [("few.zarr", 1)]


def test_one_link_that_cannot_be_followed_fails_alone(home, start):
    class Guarded(asyncssh.SFTPServer):
        def stat(self, path):
            if path.endswith(b"README"):
                raise asyncssh.SFTPPermissionDenied("Permission denied")
            return super().stat(path)

    configure(home, sender := start("sftp", server=Guarded))
    sender.put("a.dat")
    (sender.folder / "README").symlink_to("closed/readme")
    (sender.folder / "dangling").symlink_to("nowhere")
    report = run(home, status=1)
    assert [it["subject"] for it in report["failures"]] == [f"{sender.root}/README"]
    assert (report["ingested"], report["leftOut"]) == (1, 1)


def test_a_server_may_say_450_for_what_is_not_there(home, start):
    sender = start("ftp-list")

    def respond(self, reply, *rest, usual=sender.handler.respond, **more):
        usual(self, "450 path not found" if reply.startswith("550") else reply, *rest, **more)

    sender.handler.respond = respond
    configure(home, sender, post_process=["acknowledge", "delete"])
    sender.put("a.dat")
    assert run(home)["ingested"] == 1
    assert sender.contents() == {"ack_regards/a.dat.regards": b""}


def test_a_removal_that_waits_is_counted_and_explained(home, start):
    sender = start("ftp")
    sender.handler.ftp_RNFR = lambda self, path: self.respond("421 Closing down")
    configure(home, sender, post_process="delete")
    sender.put("a.dat")
    assert run(home)["putOff"] == home.json("status")[0]["putOff"] == 1
    assert "post-processing waits" in home.cli("run").out
    assert "421 Closing down" in home.json("products", "--put-off")[0]["putOff"]
    said = home.cli("explain", "a.dat").out
    assert "421 Closing down" in " ".join(said.split())
    assert "Nothing to do" not in said
    del sender.handler.ftp_RNFR
    assert (run(home)["putOff"], sender.contents()) == (0, {})
    assert home.json("products", "--put-off") == []


def as_strict_as_python_3_13():
    def strict(*arguments, usual=ssl.create_default_context, **options):
        context = usual(*arguments, **options)
        context.verify_flags |= ssl.VERIFY_X509_STRICT
        return context

    faults.inject(ssl, "create_default_context", strict)


@pytest.mark.parametrize("server", ["ftps", "web"])
def test_a_sites_own_authority_is_trusted(home, start, server):
    script = """
        new="-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes"
        openssl req -x509 $new -keyout ca.key -out ca.pem -subj /CN=ours
        openssl req $new -keyout server.pem -out server.csr -subj /CN=server
        echo subjectAltName=IP:127.0.0.1 > names
        openssl x509 -req -in server.csr -CA ca.pem -CAkey ca.key -extfile names >> server.pem
    """
    subprocess.run(["sh", "-ec", script], cwd=home.folder, check=True, capture_output=True)
    sender = start(server, certificate=home / "server.pem")
    sender.put("a")
    configure(home, {k: v for k, v in sender.scan_path.items() if k != "certificate"})
    assert "certificate is not trusted" in home.run(status=1)["failures"][0]["error"]
    configure(home, sender.scan_path | {"certificate": "ca.pem"})
    assert home.run(prepare=as_strict_as_python_3_13)["ingested"] == 1


def test_a_new_delivery_does_not_destroy_the_only_copy_of_the_last(home, start):
    configure(home, sender := mailbox(start), sip=FAILING_PLUGIN)
    for content in (b"monday", b"tuesday"):
        sender.put("latest", content)
        run(home, status=1)
    kept = (home / ".dataprovider/work/rescued").glob("*/latest")
    assert [path.read_bytes() for path in kept] == [b"monday"]


@pytest.mark.parametrize("server", ["sftp", "nginx"])
def test_a_time_that_was_round_and_has_moved_on_is_a_change(home, start, server):
    configure(home, sender := start(server))
    midnight = 1_700_006_400
    for content, mtime in ((b"one", midnight), (b"two", midnight + 50_001)):
        sender.put("a", content, mtime)
        assert run(home)["ingested"] == 1
