from hypothesis import given
from hypothesis import strategies as st

from dataprovider.names import is_inner_path
from dataprovider.sources.protocols import s3_keys

KEYS = st.lists(st.sampled_from(["a", ".", "/", "~object", "~folder"]), min_size=1).map("".join)


@given(KEYS)
def test_every_key_has_a_path_of_its_own(key):
    assert is_inner_path((path := s3_keys.path_of(key))[1:])
    assert s3_keys.key_of(path) == key


@given(KEYS.filter(lambda key: "/" not in key))
def test_an_object_and_a_prefix_of_one_name_have_different_paths(name):
    as_a_file = s3_keys.file_name(name, is_also_a_prefix=True)
    assert as_a_file != s3_keys.folder_name(name)
    assert s3_keys.key_of(f"/{as_a_file}") == name


def test_a_usual_key_is_its_own_path():
    assert s3_keys.path_of("2026/a b~1.nc") == "/2026/a b~1.nc"
