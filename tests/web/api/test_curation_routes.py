from contextlib import closing

import pytest

from tests.support.commands import wait_for
from tests.support.curation import campaign, names, use

pytestmark = pytest.mark.slow


def among(*values):
    return {"providerIds": {"mode": "INCLUDE", "values": values}}


@pytest.fixture
def web(site):
    use(site, categories=["L1"])
    campaign(site, "first", "a", "b", "c")
    with closing(site.web()) as client:
        yield client


def test_regards_clients_update_list_and_delete(site, web):
    began = web.post("/aips").json()["content"][-1]["content"]["creationDate"]
    update = {"criteria": among("a"), "addTags": ["poor"], "addCategories": ["L2"]}
    update |= {"removeCategories": ["L1"], "removeStorages": [], "updateDisseminationInfo": None}
    assert web.post("/aips/update", json=update).json()["aips"] == 1
    assert web.post("/aips/tags/search", json={}).json() == ["poor"]
    assert web.post("/aips/tags/search", json=among("b")).json() == []
    assert web.post("/aips/categories/search", json={}).json() == ["L1", "L2"]
    assert web.post("/aips/storages/search", json=among("a")).json() == ["Local"]
    (edited,) = web.post("/aips?sort=lastUpdate,desc&size=1").json()["content"]
    assert edited["content"]["lastUpdate"] > began
    since = {"lastUpdate": {"after": edited["content"]["lastUpdate"]}}
    assert web.post("/aips", json=since).json()["content"] == [edited]

    site.cli("hold", "c")
    assert (
        web.post("/aips/delete", json=among("c") | {"deletionMode": "BY_STATE"}).status_code == 409
    )
    answer = web.post("/aips/delete", json=among("a", "c") | {"deletionMode": "BY_STATE"}).json()
    assert (answer["aips"], answer["refused"]) == (1, 1)
    web.post(
        "/aips/delete", json=among("a", "b") | {"deletionMode": "IRREVOCABLY"}
    ).raise_for_status()
    wait_for(lambda: site.stored_names() == ["a", "c"])
    assert names(site) == ["c"]

    by_state = {"deletionMode": "BY_STATE"}
    for path, body, status, why in [
        ("delete", by_state, 400, "say which AIPs"),
        ("delete", by_state | {"last": True, "creationDate": {}}, 400, "say which AIPs"),
        ("delete", by_state | {"tags": {"mode": "EXCLUDE", "values": []}}, 400, "say which"),
        ("delete", by_state | among("none"), 404, "No AIP matches"),
        ("delete", among("c"), 422, "deletionMode"),
        ("update", {"addTags": ["x"]}, 400, "say which AIPs"),
        ("update", {"criteria": among("c"), "removeStorages": ["Local"]}, 422, "removeStorages"),
        ("update", {"updateDisseminationInfo": [{}]}, 422, "updateDisseminationInfo"),
    ]:
        answer = web.post(f"/aips/{path}", json=body)
        assert (answer.status_code, why in answer.text) == (status, True), answer.text
