"""Whatever a plugin does to its process fails one item, and no process is left behind."""

import math
import os
import resource
import signal
import socket
import time
from functools import partial
from pathlib import Path

import psycopg
import pytest

from dataprovider import batches
from dataprovider.acquisition.scan import arrivals
from dataprovider.acquisition.validation import read
from dataprovider.commands import run
from dataprovider.plugins import site_files
from dataprovider.workers import pool, supervisor
from tests.support import faults
from tests.support.commands import descendants, is_alive, wait_for
from tests.support.home import GATE, ONE_KIND
from tests.support.sips import sip, submit

pytestmark = pytest.mark.slow

# At each hook, it does to its process what the name of the item says.
UNRULY = """
    import ctypes, os, pathlib, signal, subprocess, sys, time
    from dataprovider import Listed, Plugin, hookimpl

    def act(name):
        if "crash" in name:
            ctypes.string_at(0)
        if "exit" in name:
            os._exit(7)
        if "quit" in name:
            sys.exit("enough")
        if "memory" in name:
            os.kill(os.getpid(), signal.SIGKILL)  # as the kernel does
        if "hang" in name:
            child = subprocess.Popen(["sleep", "600"], start_new_session=True)
            pathlib.Path("hanging").write_text(f"{os.getpid()} {child.pid}")
            ctypes.PyDLL(None).pause()  # in native code, which keeps the interpreter's lock
            ctypes.PyDLL(None).sleep(600)

    class Unruly(Plugin, name="unruly"):
        @hookimpl
        def scan_files(self, files):
            return (file for file in files if not act(file.name))

        @hookimpl
        def validate_file(self, file):
            act(file.name)

        @hookimpl
        def name_product(self, file):
            return act(file.name) or file.name

        @hookimpl
        def generate_sip(self, product):
            act(product.name)

        @hookimpl
        def post_process(self, product):
            act(product.name)

        @hookimpl
        def validate_sip(self, sip):
            act(sip.id)

        @hookimpl
        def enrich_aip(self, aip):
            act(aip.provider_id)

        @hookimpl
        def list_contents(self, folder):
            act(folder.name)
            yield Listed("a")
"""
AT_EACH_HOOK = {
    "scan": {"files": {"data": {"paths": "incoming", "scan": "unruly"}}},
    "validate": {"validate": "unruly"},
    "product": {"product": "unruly"},
    "sip": {"sip": "unruly"},
    "post_process": {"post_process": "unruly"},
    "manifest": {"manifest": "unruly", "files": {"data": {"paths": "incoming", "folders": "*"}}},
    "ingest validate": {"site": {"ingest": {"chains": {"x": {"validate": "unruly"}}}}},
    "ingest enrich": {"site": {"ingest": {"chains": {"x": {"enrich": "unruly"}}}}},
}


def without_core_dumps():
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))


def hanging(home):
    """The ids of the worker that hangs, and of the program that it started."""
    text = wait_for(lambda: (home / "hanging").exists() and (home / "hanging").read_text())
    return list(map(int, text.split()))


def failures(report):
    return {os.path.basename(it["subject"]): it["error"] for it in report["failures"]}


@pytest.mark.parametrize("hook", AT_EACH_HOOK)
def test_a_crash_or_a_hang_at_any_hook_fails_that_item_alone(home, hook):
    home.plugin(UNRULY)
    chain = {"ingest_chain": "x"} if "ingest" in hook else {}
    home.configure(timeout="1s", **chain, **AT_EACH_HOOK[hook])
    for name in ("a", "crash", "g", "hang", "z"):
        home.deliver(f"{name}/a" if hook == "manifest" else name)
    failed = failures(home.run(status=1, prepare=without_core_dumps))
    assert sorted(failed) == ["crash", "hang"]
    assert "plugin unruly failed: it crashed (Segmentation fault) on " in failed["crash"]
    assert "crash (plugins/site.py:7)" in failed["crash"]
    assert "plugin unruly failed: it timed out after 1s on " in failed["hang"]
    archived = ["a", "crash", "g", "hang", "z"] if hook == "post_process" else ["a", "g", "z"]
    assert home.versions() == [(name, 1) for name in archived]
    assert not any(map(is_alive, hanging(home)))
    home.cli("verify")


def test_each_way_to_die_is_named_and_restart_errors_tries_again(site):
    site.plugin(UNRULY)
    site.configure(sip="unruly")
    for name in ("exit", "fine", "memory", "quit"):
        site.deliver(name)
    assert failures(site.run(status=1)) == {
        "exit": "plugin unruly failed: it exited with status 7 on exit",
        "memory": "plugin unruly failed: it was killed, perhaps for lack of memory, on memory",
        "quit": "plugin unruly failed: SystemExit: enough (plugins/site.py:11)",
    }
    site.plugin(UNRULY.replace("def act(name):", "def act(name):\n        return"))
    assert site.json("restart-errors")[0]["ingested"] == 3


def test_an_outside_clients_sip_that_crashes_a_plugin_fails_alone(home):
    home.plugin(UNRULY)
    home.configure(site={"ingest": {"chains": {"DefaultProcessingChain": {"validate": "unruly"}}}})
    answers = submit(home, sip("exit"), sip("fine"), status=1)
    assert [it["state"] for it in answers] == ["ERROR", "SUCCESS"]
    assert "it exited with status 7 on exit" in answers[0]["errors"][0]


def crash_libmagic_on(name):
    from dataprovider.content import mime

    detect = mime.detect

    def crashing(descriptor):
        if os.readlink(f"/proc/self/fd/{descriptor}").endswith(name):
            os.abort()
        return detect(descriptor)

    without_core_dumps()
    faults.inject(mime, "detect", crashing)


def test_a_native_reader_that_crashes_fails_its_file(home):
    home.deliver_many(3)
    report = home.run(status=1, prepare=partial(crash_libmagic_on, "00001.dat"))
    assert "it crashed (Aborted)" in failures(report)["00001.dat"]
    assert report["ingested"] == 2


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
@pytest.mark.parametrize("command", [["run"], ["serve", "--port=0"]])
def test_no_process_outlives_its_parent(home, command, number):
    home.plugin(UNRULY)
    home.configure(validate="unruly", schedule="1h")
    home.deliver("hang")
    started = home.start(*command)
    family = {*hanging(home), *descendants(started.pid)}
    started.signal(number).wait()
    wait_for(lambda: not any(map(is_alive, family)))
    assert not home.json("status")[0]["running"]


@pytest.mark.parametrize("hook", ["validate", "sip", "post_process"])
def test_stop_ends_a_hung_plugin_and_the_service_goes_on(home, hook):
    home.plugin(UNRULY)
    home.configure(watch=True, **AT_EACH_HOOK[hook])
    home.deliver("hang")
    home.serve()
    family = hanging(home)
    home.cli("stop", "inbox")
    wait_for(lambda: not any(map(is_alive, family)))
    home.plugin(UNRULY.replace('"hang" in name', "False"))
    home.configure(watch=True, **AT_EACH_HOOK[hook])
    home.deliver("later")
    wait_for(lambda: ("later", 1) in home.versions())


def be_impatient():
    faults.inject(supervisor, "LONG_CALL", 0.3)
    faults.inject(pool, "IDLE_FOR", 0.5)


def test_a_long_call_is_shown_with_its_file_while_it_lasts(site):
    site.plugin(GATE)
    site.configure(sip="gate", schedule="1h")
    site.deliver("slow")
    hold = site.write("hold")
    api = site.web(prepare=be_impatient)
    (call,) = wait_for(lambda: site.json("status")[0]["longCalls"])
    assert (call["plugin"], call["subject"]) == ("gate", "slow")
    assert "Long call   gate on slow" in site.cli("status").out
    assert "at work on <code>slow</code>" in api.get("/").text
    assert "gate has been at work on it" in site.cli("explain", "slow").out
    assert "gate has been at work on it" in api.get("/ui/products/1").text
    label = '{chain="inbox",plugin="gate",subject="slow"}'
    assert f"dataprovider_long_call_seconds{label}" in api.get("/metrics").text
    hold.unlink()
    site.wait_until_ingested(1)
    assert "dataprovider_long_calls 0.0" in api.get("/metrics").text


def test_an_idle_service_lets_its_workers_go_and_survives_the_loss_of_their_nursery(home):
    home.configure(watch=True)
    service = home.serve(prepare=be_impatient)
    home.deliver("a")
    home.wait_until_ingested(1)
    (forkserver,) = wait_for(lambda: len(left := descendants(service.pid)) == 1 and left)
    os.kill(forkserver, signal.SIGKILL)
    home.deliver("b")
    home.wait_until_ingested(2)


NOTING_ITS_PROCESS = """
    import os, time
    from dataprovider import Plugin, hookimpl

    log = open("processes", "a")  # never flushed, and never closed

    class Noting(Plugin, name="noting"):
        @hookimpl
        def validate_file(self):
            print(os.getpid(), file=log)
            time.sleep(0.02)
"""


@pytest.mark.parametrize("cap", [None, 1])
def test_the_workers_are_as_many_as_the_cores_or_the_cap(home, cap):
    home.plugin(NOTING_ITS_PROCESS)
    home.configure(validate="noting", site={"workers": cap})
    home.deliver_many(40)
    run = home.cli("run")
    used = set((home / "processes").read_text().split())
    assert str(run.pid) not in used
    assert min(cap or 2, pool.usable_cores()) <= len(used) <= (cap or pool.usable_cores())


def hash_the_rest_only_once_one_is_stored():
    """With every file large, a batch of one for each worker, and no help for held-up work."""
    faults.inject(batches, "LARGE_FILE", 1)
    faults.inject(arrivals, "_MOST_BYTES_FOR_EACH", 1)
    faults.inject(run, "_MUCH_READ", 1)
    faults.inject(pool, "_HELD_UP_AFTER", math.inf)
    measure, next_step = read.measure_open, faults.step_counter()

    def patiently(*arguments):
        if next_step() > pool.usable_cores():
            wait_for(lambda: any(Path("archive").rglob("*-V1.json")), 20)
        return measure(*arguments)

    faults.inject(read, "measure_open", patiently)


def test_large_files_are_stored_while_the_next_are_hashed(home):
    home.deliver_many(count := 3 * pool.usable_cores())
    assert home.run(prepare=hash_the_rest_only_once_one_is_stored)["ingested"] == count


def test_the_quota_of_a_container_counts(home):
    home.write("cgroup/a/cpu.max", "150000 100000\n")
    home.write("cgroup/a/b/cpu.max", "max 100000\n")
    assert pool._quotas(home / "cgroup", home.write("membership", "0::/a/b\n")) == [2]


def test_what_a_plugin_leaves_in_a_cycle_is_freed_after_its_batch(home):
    home.plugin("""
        import pathlib
        from dataprovider import Plugin, hookimpl

        class Dataset:
            def __init__(self):
                self.itself = self

            def __del__(self):
                pathlib.Path("freed").touch()

        class Careless(Plugin, name="careless"):
            @hookimpl
            def generate_sip(self, sip):
                Dataset()
                return sip
    """)
    home.configure(sip="careless", schedule="1h")
    home.deliver("a")
    home.serve()
    wait_for((home / "freed").exists)


def test_two_chains_open_netcdf_files_at_the_same_time(home):
    import netCDF4

    home.plugin("""
        import netCDF4
        from dataprovider import Plugin, hookimpl

        class Depths(Plugin, name="depths"):
            @hookimpl
            def validate_file(self, file):
                netCDF4.Dataset(file.path).close()

            @hookimpl
            def generate_sip(self, product, sip):
                with netCDF4.Dataset(product.files[0].path) as data:
                    depth = data["depth"][:]
                    return sip.describe(deepest=depth.max(), depths=depth, level=data.level)
    """)
    chains = {}
    for name in ("one", "two"):
        steps = {"schedule": "1h", "settle": 0, "validate": "depths", "sip": "depths"}
        chains[name] = steps | {"files": {"data": {"paths": name}}}
        (home / name).mkdir()
        for number in range(60):
            with netCDF4.Dataset(home / f"{name}/{name}{number}.nc", "w") as data:
                data.level = 2
                data.createDimension("depth", 2)
                data.createVariable("depth", "f4", "depth")[:] = [0.5, number + 1]
    home.configure(site={"chains": chains})
    service = home.serve()
    home.wait_until_ingested(120)
    assert {entry["level"] for entry in service.lines} == {"info"}
    (aip,) = home.aips("--provider-id", "two7.nc")
    described = aip["properties"]["descriptiveInformation"]
    assert described == {"deepest": 8, "depths": [0.5, 8], "level": 2}


@pytest.mark.parametrize("survivor", ["living", "restarted"])
def test_a_run_that_died_is_taken_over_at_once(site, survivor):
    site.plugin(GATE.replace("generate_sip(self, product, sip)", "validate_file(self, file)"))
    site.plugin((site / "plugins/site.py").read_text().replace("return sip", "return None"))
    site.configure(validate="gate", schedule="0 0 1 1 *")
    site.deliver_many(3)
    hold = site.write("hold")
    if survivor == "living":
        site.serve()
    running = site.start("run")
    wait_for((site / "holding").exists)
    running.kill()
    hold.unlink()
    if survivor == "restarted":
        site.serve()
    site.wait_until_ingested(3)


def test_many_chains_share_few_connections(cluster):
    chains = {}
    for number in range(30):
        cluster.write(f"in/{number}/{number}")
        chains[f"c{number}"] = {"schedule": "1h", "files": {"data": {"paths": f"in/{number}"}}}
    cluster.configure(site={"chains": chains, "workers": 1})
    service, most = cluster.start("serve", "--json", "--port=0"), 0
    others = "SELECT count(*) - 1 FROM pg_stat_activity WHERE datname = current_database()"
    with psycopg.connect(cluster.settings["database"], autocommit=True) as db:
        deadline = time.monotonic() + 90
        while service.out.count("product.answered") < 30:
            assert time.monotonic() < deadline
            most = max(most, db.execute(others).fetchone()[0])
            time.sleep(0.01)
    assert 2 <= most <= 9 + 2


def test_the_metrics_say_whether_the_broker_answers(cluster):
    api = cluster.web("web")
    wait_for(lambda: "dataprovider_broker_up 1.0" in api.get("/metrics").text)
    with socket.create_server(("127.0.0.1", 0)) as silent:
        url = f"amqp://guest:guest@127.0.0.1:{silent.getsockname()[1]}/?socket_timeout=600&stack_timeout=600"
        cluster.configure(site={"broker": url})
        api = cluster.web("web")
        assert "dataprovider_broker_up 0.0" in api.get("/metrics").text
        assert api.get("/health").status_code == 200


def test_an_error_gives_its_line_and_explain_its_traceback(site):
    site.plugin(GATE)
    site.configure(sip="gate")
    site.write("broken", "a")
    site.deliver("a")
    assert failures(site.run(status=1))["a"].endswith("is missing (plugins/site.py:12)")
    assert "--traceback" in site.cli("explain", "a").out
    for subject in ("a", "incoming/a"):
        (told,) = site.json("explain", subject, "--traceback")
        assert 'site.py", line 12, in generate_sip' in told["traceback"]


def test_a_plugin_file_that_does_not_load_stops_only_the_chains_that_use_it(home):
    home.plugin(GATE)
    gated = {"settle": 0, "schedule": "1h", "sip": "gate", "files": {"data": {"paths": "gated"}}}
    home.configure(
        site={"chains": {"gated": gated, "inbox": ONE_KIND | {"settle": 0, "watch": True}}}
    )
    home.write("gated/a")
    home.cli("run")
    home.plugin(GATE + "    import no_such_module\n")
    home.write("gated/b")
    home.deliver("c")
    assert "site.py:14: this plugin file does not load" in home.cli("run", status=2).err
    assert "no_such_module" in home.cli("check", status=2).err
    assert "no_such_module" in home.cli("status").out
    home.serve()
    home.deliver("d")
    home.wait_until_ingested(3)
    home.plugin("import os; os.abort()")
    assert home.versions() == [("a", 1), ("c", 1), ("d", 1)]
    assert list(home.restored("a")) == ["a"]


@pytest.mark.parametrize(
    ("method", "said"),
    [
        ("def generate_sip(self): pass", "has generate_sip, but no @hookimpl above it."),
        ("def generate_sips(self): pass", "has generate_sips. Name it generate_sip"),
        ("@hookimpl\n def generate_zip(self): pass", "not a hook. Did you mean generate_sip?"),
        ("@hookimpl\n async def generate_sip(self): pass", "would never run. Take out `async`"),
        ("@hookimpl\n def generate_sip(self): yield", "would never run. Write `return`"),
        ("@hookimpl\n def generate_sip(self, path): pass", "which has only: product, sip."),
    ],
)
def test_a_hook_that_is_not_marked_or_is_misspelt_is_named(home, method, said):
    home.plugin(f'from dataprovider import *\nclass P(Plugin, name="p"):\n {method}')
    home.configure(sip="p")
    assert said in home.cli("check", status=2).err


def give_imports_little_time():
    without_core_dumps()
    faults.inject(site_files, "LONGEST_IMPORT", 3)


@pytest.mark.parametrize(
    ("line", "said"), [("os.abort()", "crashes the process"), ("time.sleep(900)", "more than 3s")]
)
def test_a_plugin_file_that_crashes_or_hangs_on_import_stops_no_service(home, line, said):
    home.configure(watch=True)
    service = home.serve(prepare=give_imports_little_time)
    home.plugin(f"import os, time\n{line}")
    service.signal(signal.SIGHUP)
    wait_for(lambda: said in service.out)
    home.deliver("a")
    wait_for(lambda: home.versions() == [("a", 1)])
    assert said in home.cli("check", status=2, prepare=give_imports_little_time).err


def test_a_scan_plugin_that_raises_fails_one_file_and_explain_says_so(home):
    home.plugin(UNRULY)
    home.configure(**AT_EACH_HOOK["scan"])
    for name in ("a", "quit", "z", "zz"):
        home.deliver(name)
    report = home.run(status=1)
    assert (report["ingested"], list(failures(report))) == (3, ["quit"])
    (told,) = home.json("explain", "incoming/quit", "--traceback")
    assert "SystemExit: enough" in told["why"]
    assert "line 11, in act" in told["traceback"]


def test_explain_names_a_file_that_a_plugin_left_out_of_the_sip(home):
    home.plugin(GATE.replace("return sip", "return sip.new(product.name)"))
    home.configure(sip="gate")
    home.deliver("a")
    home.run()
    assert "plugins left out a" in home.cli("explain", "a").out
