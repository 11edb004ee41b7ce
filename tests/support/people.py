"""A site with users of each role, and products that only some of them may see."""

import hashlib
import io
import json

import httpx
from PIL import Image

from tests.support.home import THREE_KINDS

ROLES = {
    "outsider": {"role": "reader"},
    "partner": {"role": "reader", "collections": ["closed"]},
    "member": {"role": "reader", "collections": ["open"]},
    "night-shift": {"role": "operator"},
    "keeper": {"role": "curator"},
}
COLLECTIONS = {"open": {"access": "public"}, "closed": {}}


def token_of(name):
    return f"token of {name}".replace(" ", "-")


def entries(roles=ROLES):
    return {
        name: entry | {"token": f"sha256:{hashlib.sha256(token_of(name).encode()).hexdigest()}"}
        for name, entry in roles.items()
    }


def use(home, roles=ROLES, collections=COLLECTIONS):
    """Each of three chains has the folder of its name. One sets a release date in 2099."""

    def chain(folder, collection, *steps):
        files = {
            "data": {"paths": [folder], "glob": "*.dat"},
            "look": {"paths": [folder], "glob": "*.png", "type": "THUMBNAIL", "mandatory": False},
        }
        (home / folder).mkdir(exist_ok=True)
        own = {"files": files, "collection": collection, "sip": list(steps), "settle": 0}
        return THREE_KINDS | own

    rights = {"plugin": "describe", "accessRightInformation": {"publicReleaseDate": "2099-01-01"}}
    chains = {
        "inbox": chain("incoming", "open"),
        "chain-of-late": chain("late", "open", rights),
        "chain-of-closed": chain("closed-in", "closed"),
    }
    site = {"users": entries(roles), "collections": collections, "chains": chains}
    home.write("chains.yaml", json.dumps(home.settings | site))


def deliver(home, folder, name, text="bytes"):
    home.write(f"{folder}/{name}.dat", f"{text} inside {name[::-1]}")
    Image.new("L", (4, 4), len(text)).save(image := io.BytesIO(), "PNG")
    home.write(f"{folder}/{name}.png", image.getvalue())


def client(web, name=None, address=None):
    """Returns a client of the same service with this user's token, or with none."""
    headers = {"Authorization": f"Bearer {token_of(name)}"} if name else {}
    headers |= {"X-Forwarded-For": address} if address else {}
    return httpx.Client(base_url=web.base_url, headers=headers, trust_env=False, timeout=60)


def signed_in(web, name):
    browser = client(web)
    assert browser.post("/login", data={"token": token_of(name)}).status_code == 303
    browser.headers["Sec-Fetch-Site"] = "same-origin"
    return browser


def titles(web, **search):
    found = web.get("/stac/search", params=search).raise_for_status().json()["features"]
    return sorted(item["properties"]["title"] for item in found)


def logged(home, action):
    """Returns the entries with this action in the logs of the services that the test started."""
    lines = (line for command in home.commands for line in command.out.splitlines(keepends=True))
    return [json.loads(it) for it in lines if f'"action": "{action}"' in it and it.endswith("\n")]
