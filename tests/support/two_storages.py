"""A site with two storages, and ways to harm its copies and read its histories."""

import os

TWO = {"A": {"path": "a"}, "B": {"path": "b"}}


def use(home, storages=TWO, chain_has=None, base=None, audit=None, keep=0, **chain):
    storages = {name: it | ({"audit": audit} if audit else {}) for name, it in storages.items()}
    site = {"storages": storages, "keep_deleted": keep}
    home.configure(
        *[base] if base else [], site=site, storages=chain_has or list(storages), **chain
    )


def copy_of(home, storage, name):
    (path,) = (it for it in home.stored(storage) if it.name == name)
    return path


def record_of(home, storage, name):
    (path,) = (
        it for it in home.stored(storage) if f'"providerId":"{name}"'.encode() in it.read_bytes()
    )
    return path


def events(home, name):
    """But for the last good checks."""
    return [it for it in home.json("history", name) if it["actor"] != "dataprovider"]


def story(home, name):
    return [(it["event"], it["outcome"]) for it in events(home, name)]


HARMS = {
    "altered": lambda path: path.write_bytes(path.read_bytes()[:-2] + b"!!"),
    "truncated": lambda path: os.truncate(path, 3),
    "removed": os.unlink,
}


def archive_in(site, **storages_by_product):
    for name, storages in storages_by_product.items():
        site.configure(site={"storages": {"A": "a", "B": "b"}}, storages=storages)
        site.deliver(name)
        site.run()


def archived_twice_over(home, **options):
    use(home, **options)
    home.deliver("x", "the good one")
    home.run()
    (home / "incoming/x").unlink()
