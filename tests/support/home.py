"""A folder with a chains.yaml, as a user has one."""

import json
import os
import re
import textwrap

import httpx

from tests.support.commands import Command, wait_for
from tests.support.trees import tree_of

TOKEN = "token-for-tests"

ONE_KIND = {"files": {"data": {"paths": ["incoming"]}}}
THREE_KINDS = {
    "files": {
        "data": {"paths": ["incoming"], "glob": "*.dat"},
        "header": {"paths": ["incoming"], "glob": "*.hdr", "type": "DESCRIPTION"},
        "notes": {"paths": ["incoming"], "glob": "*.txt", "type": "DOCUMENT", "mandatory": False},
    },
    "product": {"plugin": "filename", "remove_extension": True},
}
WITH_NOTES = THREE_KINDS | {"files": {key: THREE_KINDS["files"][key] for key in ("data", "notes")}}

# Fails the products that are named in the file `broken`, and holds all while `hold` exists.
GATE = """
    import os, pathlib, time
    from dataprovider import Plugin, hookimpl

    class Gate(Plugin, name="gate"):
        @hookimpl
        def generate_sip(self, product, sip):
            while os.path.exists("hold"):
                pathlib.Path("holding").touch()
                time.sleep(0.02)
            if os.path.exists("broken") and product.name in open("broken").read().split():
                raise RuntimeError("the calibration table is missing")
            return sip
"""


class Home:
    def __init__(self, folder, **settings):
        self.folder, self.settings = folder, settings
        self.environment = {"DATAPROVIDER_TOKEN": TOKEN}
        self.commands = []
        (folder / "incoming").mkdir(parents=True)
        self.configure()

    def __truediv__(self, name):
        return self.folder / name

    def configure(self, base=ONE_KIND, /, site=None, **chain):
        chains = {"chains": {"inbox": {"settle": 0} | base | chain}}
        self.write("chains.yaml", json.dumps(self.settings | chains | (site or {}), indent=1))

    def write(self, name, content=None):
        path = self.folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        content = f"the content of {name!a}" if content is None else content
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    def deliver(self, name, content=None, mtime=None):
        path = self.write(f"incoming/{name}", content)
        if mtime is not None:
            os.utime(path, (mtime, mtime))
        return path

    def deliver_many(self, count):
        for number in range(count):
            self.deliver(f"{number:05}.dat")

    def plugin(self, source, name="site"):
        self.write(f"plugins/{name}.py", textwrap.dedent(source))

    def start(self, *arguments, **options):
        self.commands.append(Command(arguments, self.folder, self.environment, **options))
        return self.commands[-1]

    def cli(self, *arguments, status=0, **options):
        return self.start(*arguments, **options).expect(status)

    def json(self, *arguments, **options):
        return self.cli(*arguments, "--json", **options).lines

    def run(self, *arguments, **options):
        (report,) = self.json("run", *arguments, **options)
        return report

    def products(self, *filters):
        return {it["name"]: it for it in self.json("products", *filters)}

    def states(self):
        return {name: (it["state"], it["sipState"]) for name, it in self.products().items()}

    def files(self):
        return {os.path.basename(it["path"]): it for it in self.json("files")}

    def aips(self, *filters):
        return self.json("aips", "--all-versions", *filters)

    def versions(self, *filters):
        return sorted((aip["providerId"], aip["version"]) for aip in self.aips(*filters))

    def stored(self, storage="archive"):
        """Every file of a storage but its identity file, its histories and its records of deletions."""
        found = (self / storage).rglob("*")
        return sorted(
            it
            for it in found
            if it.is_file()
            and it.name != ".dataprovider-storage"
            and it.suffix not in (".deleted", ".history")
        )

    def stored_names(self, storage="archive"):
        return sorted(it.name for it in self.stored(storage) if it.parent.name.startswith("files"))

    def restored(self, aip):
        target = self.folder / f"restored-{len(self.commands)}"
        self.cli("get", aip, "--to", target)
        return {it.name: it.read_bytes() for it in target.rglob("*") if it.is_file()}

    def restored_tree(self, aip, *options):
        target = self.folder / f"restored-{len(self.commands)}"
        self.cli("get", aip, "--to", target, *options)
        return tree_of(target)

    def serve(self, *roles, **options):
        chosen = [f"--role={role}" for role in roles or ("acquisition", "ingest")]
        service = self.start("serve", "--json", "--port=0", *chosen, **options)
        wait_for(lambda: "service.started" in service.out or service.status is not None)
        assert service.status is None, service.err
        return service

    def web(self, *roles, **options):
        service = self.serve(*roles or ("acquisition", "ingest", "web"), **options)
        address = re.search(r"http://[\d.:]+", service.out)[0]
        headers = {"Authorization": f"Bearer {TOKEN}"}
        return httpx.Client(base_url=address, headers=headers, trust_env=False, timeout=60)

    def wait_until_ingested(self, count, seconds=90):
        def ingested():
            return sum(it["sipStates"].get("INGESTED", 0) for it in self.json("status"))

        wait_for(lambda: ingested() == count, seconds)

    def close(self):
        for command in self.commands:
            command.kill()
        self.commands.clear()
