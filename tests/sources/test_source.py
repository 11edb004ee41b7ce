"""One suite for local folders, SFTP, FTP, S3 and the web; then what only a server can do wrong."""

import hashlib
import os
import re
import shutil
import socket
import subprocess
import time
from collections import namedtuple
from functools import partial

import asyncssh
import pytest

from tests.support import faults, senders
from tests.support.commands import wait_for
from tests.support.senders import PASSWORD, configure, downloads, note_downloads, run, spooled

pytestmark = pytest.mark.slow

BY_STEM = {"plugin": "filename", "remove_extension": True}


def test_awkward_names_are_archived_once_and_explained(home, sender):
    names = ["a b.nc", "no#1?.nc", "100%25.nc", "été/données.nc", "-l *.nc", "empty.nc"]
    names += ["caf\udce9.nc"] * sender.has_any_bytes
    for name in names:
        sender.put(name, b"" if name == "empty.nc" else None)
    delivered = sender.contents()
    for number in range(1010):
        sender.put(f"{number}.other")
    sender.put("upload.nc.part")
    configure(home, sender, kind={"glob": "*.nc"})
    assert home.cli("check")
    assert run(home, "--dry-run")["scanned"] == len(names)
    assert downloads(home) == {}

    report = run(home)
    assert (report["ingested"], report["leftOut"]) == (len(names), 1011)
    home.cli("get", "--chain=inbox", "--tree", "--to=back")
    assert {name: (home / "back" / name).read_bytes() for name in names} == delivered
    assert "It is archived as" in home.cli("explain", f"{sender.root}/a b.nc").out
    assert "does not match *.nc" in home.cli("explain", f"{sender.root}/7.other").out
    (aip,) = home.aips("--provider-id=no#1?.nc")
    url = aip["properties"]["contentInformations"][0]["dataObject"].get("sourceUrl")
    name = "no#1?.nc" if sender.root.startswith("s3") else "no%231%3F.nc"
    assert url == (f"{sender.root}/{name}" if sender.is_remote else None)
    assert spooled(home) == []
    downloads(home)
    assert run(home)["scanned"] == 0
    assert downloads(home) == {}

    sender.put("a b.nc", mtime=1_700_000_999)
    sender.put("empty.nc", b"no longer")
    assert run(home)["ingested"] == 1
    assert [name for name, version in home.versions() if version > 1] == ["empty.nc"]
    kept = [it for it in home.folder.rglob("*") if it.is_file() and it.name != "chains.yaml"]
    assert not [it for it in kept if PASSWORD.encode() in it.read_bytes()]


def test_a_slow_upload_under_its_final_name_is_taken_whole(home, sender):
    configure(home, sender, settle="1500ms")
    sender.put("slow", content := b"0", mtime=None)
    command = home.start("run")
    while command.status is None:
        sender.put("slow", content := content + b"1", mtime=None)
        time.sleep(0.1)
    assert home.versions() == []
    assert run(home)["ingested"] == 1
    assert home.restored("slow") == {"slow": content}


def test_companions_plugins_and_acknowledgements(home, sender):
    def acknowledged():
        return sorted(it for it in sender.contents() if it.startswith("ack_regards/a."))

    acknowledge = {"post_process": "acknowledge"} if sender.is_writable else {}
    both = ["ack_regards/a.dat.regards", "ack_regards/a.hdr.regards"] if acknowledge else []
    home.plugin("""
        from dataprovider import Plugin, hookimpl

        class Reader(Plugin, name="reader"):
            @hookimpl
            def validate_file(self, file):
                return "it is bad" if file.path.read_bytes() == b"bad" else None

            @hookimpl
            def generate_sip(self, product, sip):
                sip.describe(sizes=[it.path.stat().st_size for it in product.files])
                return sip
    """)
    files = {
        "data": {
            "paths": [sender.scan_path],
            "glob": "*.dat",
            "validate": ["checksum_file", "reader"],
        },
        "header": {"paths": [sender.scan_path], "glob": "*.hdr", "validate": "marker_file"},
    }
    home.configure({"files": files}, product=BY_STEM, sip="reader", **acknowledge)
    for name, content in (
        ("a.dat", b"first"),
        ("a.hdr", b"hd"),
        ("b.dat", b"bad"),
        ("c.dat", b"c"),
    ):
        sender.put(name, content)
    sender.put("b.dat.md5", hashlib.md5(b"bad").hexdigest().encode())
    sender.put("c.dat.md5", b"0" * 32)
    sender.put("a.hdr.done", b"")
    report = run(home, status=1)
    assert (report["failed"], report["arriving"], report["incomplete"]) == (2, 1, 1)

    sender.put("a.dat.md5", hashlib.md5(b"first").hexdigest().encode())
    sender.put("c.dat.md5", hashlib.md5(b"c").hexdigest().encode() + b"\n")
    sender.remove("b.dat")
    assert run(home)["ingested"] == 1
    assert [home.files()[it]["state"] for it in ("b.dat", "c.dat")] == ["SUPERSEDED", "ACQUIRED"]
    assert acknowledged() == both

    sender.put("a.hdr", b"header 2", mtime=1_700_000_500)  # its marker has been used
    assert run(home)["arriving"] == 1
    assert acknowledged() == both[:1]
    sender.put("a.hdr.done", b"\n", mtime=1_700_000_600)
    downloads(home)
    assert run(home)["ingested"] == 1
    assert "a.dat" not in downloads(home)
    sizes = [it["properties"]["descriptiveInformation"]["sizes"] for it in home.aips()]
    assert sizes == [[5, 2], [5, 8]]
    assert acknowledged() == both
    assert spooled(home) == ["c.dat"] * sender.is_remote


def test_a_folder_is_archived_when_its_manifest_is_met(home, sender):
    parts = {"a.bin": b"aaa", "deep/é b.bin": b"bbbb"}
    listed = "".join(f"{hashlib.md5(it).hexdigest()}  {name}\n" for name, it in parts.items())
    sender.put("X.SAFE/meta/MD5SUMS", listed.encode())  # Its paths start at the top.
    sender.put("X.SAFE/a.bin", parts["a.bin"])
    manifest = {"plugin": "checksums", "names": "meta/MD5SUMS"}
    configure(home, sender, kind={"folders": "*.SAFE"}, manifest=manifest)
    assert run(home)["incomplete"] == 1
    assert home.json("products")[0]["missing"] == ["X.SAFE/deep/é b.bin"]
    sender.put("X.SAFE/deep/é b.bin", parts["deep/é b.bin"])
    assert run(home)["ingested"] == 1
    home.cli("get", "X.SAFE", "--to=back")
    delivered = sender.contents()
    assert {name: (home / "back" / name).read_bytes() for name in delivered} == delivered


def test_a_storage_is_never_scanned_at_any_depth(home, sender):
    for name in ("new.dat", "old/site/.dataprovider-storage", "old/site/default/1/kept.dat"):
        sender.put(name)
    configure(home, sender)
    assert run(home)["seen"] == 1
    said = home.cli("explain", f"{sender.root}/old/site/default/1/kept.dat").out
    assert "storage or state folder" in " ".join(said.split())

    # No request goes above the URL of a web server.
    inside = "old/site/default/1" if sender.is_writable else "old/site"
    settings = sender.scan_path if isinstance(sender.scan_path, dict) else {}
    configure(home, settings | {"path": f"{sender.root}/{inside}"})
    (failure,) = run(home, status=1)["failures"]
    assert "old/site is a site's storage or state folder" in failure["error"]
    assert "storage or state folder" in " ".join(home.cli("check", status=1).out.split())
    assert home.versions() == [("new.dat", 1)]


def test_nothing_is_removed_from_a_folder_that_has_become_a_storage(home, writable_sender):
    sender = writable_sender
    sender.put("sub/a.dat")
    configure(home, sender, post_process="delete")
    home.cli("run", prepare=die_before_post_processing, status=-9)
    sender.put("sub/.dataprovider-storage")
    (failure,) = run(home, status=1)["failures"]
    assert "sub is a site's storage" in failure["error"]
    assert "sub/a.dat" in sender.contents()


def die_before_post_processing():
    from dataprovider.acquisition.post_process import post_processing

    faults.inject(post_processing, "run_plugins", lambda *_: faults.die())


def test_a_folder_with_a_manifest_is_deleted_and_a_file_is_moved(home, writable_sender):
    sender = writable_sender
    parts = {"a.bin": b"aaa", "deep/é b.bin": b"bbbb"}
    listed = "".join(f"{hashlib.md5(it).hexdigest()}  {name}\n" for name, it in parts.items())
    sender.put("X.SAFE/MD5SUMS", listed.encode())
    sender.put("X.SAFE/a.bin", parts["a.bin"])
    configure(home, sender, kind={"folders": "*.SAFE"}, manifest="checksums", post_process="delete")
    assert run(home)["incomplete"] == 1
    sender.put("X.SAFE/deep/é b.bin", parts["deep/é b.bin"])
    delivered = sender.contents()
    assert run(home)["ingested"] == 1
    assert sender.contents() == {}
    assert spooled(home) == []

    sender.put("X.SAFE/late.txt", b"late")
    assert run(home)["ingested"] == 1
    home.cli("get", "X.SAFE", "--to=back")
    back = {name: (home / "back" / name).read_bytes() for name in [*delivered, "X.SAFE/late.txt"]}
    assert back == delivered | {"X.SAFE/late.txt": b"late"}

    to = "done" if sender.is_remote else f"{sender.root}/done"
    configure(home, sender, post_process={"plugin": "move", "to": to})
    for content in (b"one", b"other"):
        sender.put("sub/daily.csv", content)
        assert run(home)["ingested"] == 1
    moved = {"done/sub/daily.csv": b"one", "done/sub/daily.V2.csv": b"other"}
    assert sender.contents() == moved | {"done/.dataprovider-moved": b""}
    assert run(home)["seen"] == 0


def test_a_repair_takes_a_source_that_is_unchanged_and_no_other(home, sender):
    for name in ("é #1%41.dat", "changed.dat"):
        sender.put(f"sub/{name}", b"right")
    configure(home, sender)
    run(home)
    stored = {it.name: it for it in home.stored() if it.suffix == ".dat"}
    for path in stored.values():
        path.write_bytes(b"rotten")
    sender.put("sub/changed.dat", b"other")
    home.cli("verify", "--repair", status=1)
    found = {name: path.read_bytes() for name, path in stored.items()}
    assert found == {"é #1%41.dat": b"right", "changed.dat": b"rotten"}


@pytest.mark.parametrize("server", ["sftp", "ftp-list"])
def test_times_that_shift_or_lose_precision_fetch_next_to_nothing(home, start, server):
    sender = start(server)
    names = [f"{number}.nc" for number in range(8)]
    first = int(time.time()) // 60 * 60 - 10 * 86400 + 17

    def deliver(shift):
        for number, name in enumerate(names):
            sender.put(name, mtime=first + 120 * number + shift)
            sender.put(f"x.SAFE/{name}", mtime=first + 120 * number + shift)

    loose = {"paths": [sender.scan_path], "recursive": False}
    home.configure({"files": {"data": loose}})
    deliver(0)
    assert run(home)["ingested"] == 8
    for shift, most in ((3600, 1), (-7200, 1), (-7217, 0)):
        downloads(home)
        deliver(shift)
        assert run(home)["scanned"] == 0
        assert len(downloads(home)) <= most

    sender.put("3.nc", b"THE CONTENT OF '3.nc'", mtime=first + 9999)
    assert run(home)["ingested"] == 1

    configure(home, sender, kind={"folders": "*.SAFE"})
    assert run(home)["ingested"] == 1
    downloads(home)
    deliver(-17)
    assert run(home)["ingested"] == 0
    assert len(downloads(home)) == 1


def test_files_that_a_job_rewrites_every_hour_are_not_taken_for_a_shift(home, start):
    configure(home, sender := start("sftp"))
    earlier = int(time.time()) - 3700
    for hour in (0, 1):
        for name in "abcd":
            sender.put(name, b"%d" % (hour if name == "b" else 7), mtime=earlier + 3600 * hour)
        assert run(home)["ingested"] == (1 if hour else 4)


@pytest.mark.parametrize("server", ["sftp", "ftps", "s3"])
def test_a_download_that_is_killed_goes_on_where_it_was(home, start, s3, server):
    home.environment |= s3.ENVIRONMENT
    configure(home, sender := start(server))
    sender.put("large", content := os.urandom(10_000_000))
    home.cli("run", prepare=partial(note_downloads, 9_000_000), status=-9)
    downloads(home)
    assert run(home)["ingested"] == 1
    assert 0 < downloads(home)["large"] <= 1_100_000
    assert home.restored("large") == {"large": content}


def test_a_cut_resumes_but_a_changed_file_starts_again(home, start, proxy):
    sender = start("sftp")
    line = proxy(f"sftp://127.0.0.1:{sender.port}", 22)
    port = line.url.rpartition(":")[2]
    sender.hosts.write_text(sender.hosts.read_text().replace(str(sender.port), port))
    configure(home, sender.scan_path | {"path": f"sftp://sender@127.0.0.1:{port}/out"})
    sender.put("large", os.urandom(8_000_000))
    home.cli("run", prepare=partial(note_downloads, 1_000_000), status=-9)
    sender.put("large", content := os.urandom(8_000_000))
    line.cut_after = 3_000_000
    assert run(home)["ingested"] == 1
    assert line.cuts >= 2
    assert home.restored("large") == {"large": content}
    assert spooled(home) == []


def note_the_fullest_spool():
    from dataprovider.sources.spool import Spool

    note_downloads()
    keep = Spool.keep

    def noting(self, file):
        keep(self, file)
        with open("fullest", "a") as log:
            print(self.used(), file=log)

    faults.inject(Spool, "keep", noting)


@pytest.mark.parametrize("command", ["run", "serve"])
def test_the_spool_and_the_connections_are_bounded(home, start, command):
    sender = start("sftp")
    path = sender.scan_path | {"connections": 2}
    files = {it: {"paths": [path], "glob": f"*.{it}"} for it in ("dat", "hdr")}
    home.configure({"files": files}, product=BY_STEM, spool="200kB", schedule="1d")
    for number in range(12):
        sender.put(f"{number}.dat", os.urandom(40_000))
        sender.put(f"{number}.hdr", os.urandom(8000))
    if command == "run":
        home.cli("run", prepare=note_the_fullest_spool)
    else:
        home.serve(prepare=note_the_fullest_spool)
        home.wait_until_ingested(12)
    assert [version for _, version in home.versions()] == [1] * 12
    assert sum(downloads(home).values()) == 12 * 48_000
    assert 48_000 <= max(map(int, (home / "fullest").read_text().split())) <= 200_000
    assert sender.most_logins == 2
    wait_for(lambda: spooled(home) == [])


def test_a_spool_whose_disk_is_nearly_full_waits(home, start):
    configure(home, sender := start("ftp"))
    sender.put("a")
    assert home.run(prepare=fill_the_disk)["arriving"] == 1
    assert "whose disk is nearly full" in home.files()["a"]["error"]
    assert home.run()["ingested"] == 1


def fill_the_disk():
    shutil.disk_usage = lambda _: namedtuple("Usage", "total free")(10**12, 10**9)


def problems(home):
    failures = home.run(status=1)["failures"]
    assert home.json("status")[0]["problems"]
    return {it["subject"]: it["error"] for it in failures}


def test_no_trouble_looks_like_an_empty_folder_or_holds_up_another_path(home, start):
    sftp, ftp, listed = start("sftp"), start("ftp"), start("ftp-list")
    for sender in (sftp, ftp, listed):
        sender.put(f"{id(sender)}")
    home.deliver("local")
    with socket.create_server(("127.0.0.1", 0)) as mute, socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        silent, down = (f"127.0.0.1:{it.getsockname()[1]}" for it in (mute, closed))
        troubles = [
            ({"path": f"sftp://{silent}/a", "timeout": "1s", "password": "x"}, "no answer for 1s"),
            ({"path": f"ftp://{silent}/a", "timeout": "1s"}, "no answer for 1s"),
            ({"path": f"ftp://user:{'pw-in-url'}@{down}/a"}, "Connection refused"),
            (
                {"path": f"{sftp.root}/2", "known_hosts": str(sftp.hosts), "password": "no"},
                "login is refused",
            ),
            (ftp.scan_path | {"path": f"{ftp.root}/2", "password": "no"}, "login is refused"),
            (sftp.scan_path | {"path": f"{sftp.root}/absent"}, "No such file"),
            (listed.scan_path | {"path": f"{listed.root}/absent"}, "No such file"),
        ]
        configure(home, *(path for path, _ in troubles), "incoming", sftp, ftp)
        said, checked = problems(home), home.cli("check", status=1).out
    for path, reason in troubles:
        assert reason in said[path["path"].replace(":pw-in-url", "")]
        assert reason in checked
    assert "pw-in-url" not in checked
    assert len(home.versions()) == 3
    assert [bool(it["since"]) for it in home.json("since", "inbox")] == [False] * 7 + [True] * 3


def test_small_files_come_together_and_each_that_does_not_is_read_alone(home, start):
    class Stingy(asyncssh.SFTPServer):
        """It allows few open files, and sends little at a time."""

        handles = 0

        def open(self, path, *rest):
            if path.endswith(b"closed"):
                raise asyncssh.SFTPPermissionDenied("Permission denied")
            if self.handles >= 10:
                raise asyncssh.SFTPFailure("Too many open files")
            self.handles += 1
            return super().open(path, *rest)

        def close(self, file):
            self.handles -= 1
            return super().close(file)

        def read(self, file, offset, size):
            return super().read(file, offset, min(size, 20_000))

    configure(home, sender := start("sftp", server=Stingy))
    for number in range(40):
        sender.put(f"{number}.dat", os.urandom(700 * number))
    delivered = sender.contents()
    sender.put("closed")
    report = run(home, status=1)
    assert [it["error"] for it in report["failures"]] == ["cannot be downloaded: Permission denied"]
    assert downloads(home) == {name: len(it) for name, it in delivered.items() if it}
    assert {it.name: it.read_bytes() for it in home.stored() if it.suffix == ".dat"} == delivered


def test_a_folder_that_fails_names_the_part_that_cannot_be_read(home, start):
    class Guarded(asyncssh.SFTPServer):
        def open(self, path, *rest):
            if path.endswith(b"secret"):
                raise asyncssh.SFTPPermissionDenied("Permission denied")
            return super().open(path, *rest)

        def scandir(self, path):
            if path.endswith(b"closed"):
                raise asyncssh.SFTPPermissionDenied("Permission denied")
            return super().scandir(path)

    configure(home, sender := start("sftp", server=Guarded), kind={"folders": "*.SAFE"})
    for name in ("a.SAFE/good", "a.SAFE/m/secret", "b.SAFE/m/closed/c"):
        sender.put(name)
    assert sorted(it["error"] for it in home.run(status=1)["failures"]) == [
        "cannot be downloaded: Permission denied: m/secret",
        "cannot be scanned: Permission denied: m/closed/",
    ]


def test_an_unreadable_folder_a_listing_cut_short_and_wicked_names(home, start):
    class Wicked(asyncssh.SFTPServer):
        async def scandir(self, path):
            if path.endswith(b"closed"):
                raise asyncssh.SFTPPermissionDenied("Permission denied")
            async for name in super().scandir(path):
                yield name
                if path.endswith(b"cut") and name.filename == b"a":
                    raise asyncssh.SFTPFailure("the disk failed")
                if name.filename == b"good":
                    for wicked in (b"../../../../escaped", b"/tmp/escaped", b"nul\0"):
                        yield asyncssh.SFTPName(wicked, attrs=name.attrs)

    sender = start("sftp", server=Wicked)
    for name in ("good", "closed/a", "cut/a"):
        sender.put(name)
    configure(home, sender)
    said = {path.removeprefix(sender.root): why for path, why in problems(home).items()}
    assert "Permission denied" in said.pop("/closed")
    assert "the disk failed" in said.pop("/cut")
    assert ["cannot be the name of a file" in it for it in said.values()] == [True] * 3
    assert home.versions() == [("good", 1)]
    assert home.json("since", "inbox")[0]["since"] is None
    assert not list(home.folder.rglob("escaped"))


def follow_the_advice(home, what):
    (said,) = problems(home).values()
    assert what in said
    command = re.search("`(.*)`", said)[1]
    if missing := [
        it for it in ("ssh-keyscan", "openssl") if it in command and not shutil.which(it)
    ]:
        pytest.skip(f"no {missing[0]}")
    subprocess.run(command, shell=True, check=True, capture_output=True)


def test_an_unknown_or_changed_key_is_refused_with_the_command_that_trusts_it(home, start):
    configure(home, sftp := start("sftp"))
    sftp.put("a")
    sftp.hosts.unlink()
    follow_the_advice(home, f"is not known. It shows {sftp.host_key.get_fingerprint()}")
    assert home.run()["ingested"] == 1
    other = asyncssh.generate_private_key("ssh-ed25519").export_public_key().decode()
    sftp.hosts.write_text(f"[127.0.0.1]:{sftp.port} {other}")
    follow_the_advice(home, "has changed")
    home.run()

    ftps = start("ftps")
    ftps.put("b")
    configure(home, {"path": ftps.root, "password": PASSWORD})
    follow_the_advice(home, "its certificate is not trusted")
    assert home.run()["ingested"] == 1
    senders.write_certificate(home / "certificates/127.0.0.1.pem")
    assert "not trusted" in str(problems(home))


def test_new_bytes_with_the_same_size_and_time_are_not_deleted(home, start):
    sender = start("ftp")
    home.plugin(f"""
        import os
        from dataprovider import Plugin, hookimpl

        class Swap(Plugin, name="swap"):
            @hookimpl
            def post_process(self, product):
                with open({str(sender.folder / "a")!r}, "wb") as file:
                    file.write(b"two")
                os.utime(file.name, (1_700_000_017, 1_700_000_017))
    """)
    configure(home, sender, post_process=["swap", "delete"])
    sender.put("a", b"one")
    home.run()
    assert sender.contents() == {"a": b"two"}
    home.run()
    assert (sender.contents(), home.restored("a")) == ({}, {"a": b"two"})


def test_a_name_that_ftp_cannot_send_fails_alone_until_it_goes(home, start):
    configure(home, sender := start("ftp"))
    sender.put("a")
    sender.put("b\r")
    report = home.run(status=1)
    assert (report["ingested"], [it["subject"] for it in report["failures"]]) == (
        1,
        [f"{sender.root}/b\r"],
    )
    sender.remove("b\r")
    assert home.run()["neverArchived"] == 1


def test_a_file_is_deleted_under_the_url_of_a_user_who_may(home, start):
    sender = start("ftp")
    sender.handler.authorizer.add_user("reader", PASSWORD, str(sender.folder.parent))
    sender.put("a")
    configure(
        home,
        sender.scan_path | {"path": sender.root.replace("sender@", "reader@")},
        post_process="delete",
    )
    assert "550" in home.run(status=1)["failures"][0]["error"]
    configure(home, sender, post_process="delete")
    assert "loses its end" in home.cli("check").out
    home.run()
    assert (sender.contents(), home.versions()) == ({}, [("a", 1)])


def test_a_file_set_aside_by_a_crash_comes_back_and_a_rebuild_fetches_nothing(home, start):
    configure(home, sender := start("sftp"))
    sender.put(".dataprovider-aside-0123456789ab-a.nc", b"aside")
    assert run(home)["ingested"] == 1
    assert sender.contents() == {"a.nc": b"aside"}
    shutil.rmtree(home / ".dataprovider")
    home.cli("rebuild")
    downloads(home)
    assert run(home)["scanned"] == 0
    assert downloads(home) == {}


def test_a_file_is_kept_for_another_chain_on_the_same_server(home, start):
    sender = start("sftp")
    kind = {"files": {"data": {"paths": [sender.scan_path]}}, "settle": 0}
    other = kind | {"product": {"plugin": "filename", "prefix": "other-"}}
    home.configure(site={"chains": {"inbox": kind | {"post_process": "delete"}, "other": other}})
    sender.put("a")
    home.cli("run", "inbox")
    assert list(sender.contents()) == ["a"]
    home.cli("run")
    assert (sender.contents(), len(home.versions())) == ({}, 2)


@pytest.mark.parametrize(
    ("path", "chain", "fault"),
    [
        ("sftp://host/out", {"watch": True}, "Add a `schedule`"),
        ("gopher://user:hush@host/out", {}, "must start with one of sftp://"),
        ("https://user:hush@host/out", {"post_process": "delete"}, "a web server is only read"),
        ("https://user:hush@host/out", {"receipts": "https://host/r"}, "is only read"),
        ("sftp://user:hush@a/out", {"receipts": "sftp://b/r"}, "on the server of one of"),
        ("https://host/out/?key=hush", {}, "with no ? or # part"),
        ({"path": "https://host/out", "password": "hush"}, {}, "needs a user in the URL"),
        ({"path": "https://host/out", "token": "Bearer hush"}, {}, "the token alone"),
        ("ftp:/user:hush@host/out", {}, "must start with one of sftp://"),
        ("user:hush@host/out", {}, "must start with one of sftp://"),
        ("ftp://user:hush/more@host/out", {}, "Give a password under `password`"),
        ("ftp://user:123/hush@host/out", {}, "Give a password under `password`"),
        (
            {"path": "incoming", "password": "hush"},
            {},
            "`password` does not go with a local folder",
        ),
        (
            "sftp://a/out",
            {"post_process": {"plugin": "move", "to": "sftp://b/x"}},
            "the same server",
        ),
        (
            "sftp://a/out",
            {"post_process": {"plugin": "move", "to": "."}},
            "must not be sftp://a/out",
        ),
    ],
)
def test_what_cannot_work_is_explained(home, path, chain, fault):
    configure(home, path, **chain)
    said = home.cli("check", status=2).err
    assert fault in said
    assert "hush" not in said
