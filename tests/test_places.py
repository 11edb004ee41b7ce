import pytest

from dataprovider import places


@pytest.mark.parametrize(
    ("location", "place", "is_inside"),
    [
        ("/a/b", "/a", True),
        ("/a", "/a", True),
        ("/ab", "/a", False),
        ("/a", "/", True),
        ("ftps://me@host/a/b", "ftp://you@host/a", True),
        ("https://host/a", "http://me@host", True),
        ("sftp://host/a", "ftp://host/a", False),
        ("sftp://host:2222/a", "sftp://host", False),
        ("s3://bucket2/a", "s3://bucket", False),
        ("s3://bucket/a", "/", False),
    ],
)
def test_is_inside(location, place, is_inside):
    assert places.is_inside(location, place) == is_inside
    assert (places.Places([place]).around(location) == place) == is_inside


def test_a_folder_is_known_through_a_link_even_if_it_is_made_later(tmp_path):
    known = places.Places([str(tmp_path / "storage")])
    (tmp_path / "storage/deep").mkdir(parents=True)
    (tmp_path / "link").symlink_to("storage/deep")
    assert known.around(str(tmp_path / "link/file")) == str(tmp_path / "storage")
    assert str(tmp_path / "link/..") in known
    assert str(tmp_path) not in known
