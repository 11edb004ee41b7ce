import json

import pytest

from dataprovider.config import loading
from dataprovider.config.users import hash_of
from dataprovider.errors import BadInput

HASH = hash_of("a token")


@pytest.mark.parametrize(
    ("users", "fault"),
    [
        ({"a": {"role": "reader", "token": "dp_the-token-itself"}}, "must be the hash"),
        ({"a": {"role": "reader", "token": hash_of("")}}, "empty text"),
        ({"a": {"role": "dp_" + "the-token" * 4 + "1234567", "token": HASH}}, "not a role"),
        ({"a": {"role": "admin", "token": HASH}}, "not a role"),
        ({"a": {"role": "anybody", "token": HASH}}, "not a role"),
        ({"a": {"role": "operator", "token": HASH, "collections": ["c"]}}, "only for a reader"),
        ({name: {"role": "reader", "token": HASH} for name in "ab"}, "is that of a too"),
    ],
)
def test_a_wrong_user_is_refused_and_no_token_is_repeated(users, fault, tmp_path):
    with pytest.raises(BadInput, match=fault) as refusal:
        loading.parse(json.dumps({"users": users}), tmp_path / "chains.yaml")
    assert "the-token" not in str(refusal.value)


def test_the_lines_that_token_prints_go_into_chains_yaml(home):
    name = 'lab: "no" #1'
    lines = home.cli("token", name, "--role", "Reader", "--collection", "*").out.splitlines()
    user = loading.parse("\n".join(lines[-2:]), home / "chains.yaml").users[name]
    assert (user.role, user.collections, user.token) == ("reader", ["*"], hash_of(lines[2]))
    assert not (home / ".dataprovider").exists()
