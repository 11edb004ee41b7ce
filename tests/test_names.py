"""Locations on servers, and their URLs."""

import pytest

from dataprovider.places import location_below, url_of


@pytest.mark.parametrize("root", ["sftp://me@host/in box", "ftp://host", "s3://bucket/100%"])
@pytest.mark.parametrize("path", ["a", "day 1/%41#?.nc", "caf\udce9"])
def test_a_url_leads_back_to_its_location(root, path):
    assert location_below(root, url_of(f"{root}/{path}")) == f"{root}/{path}"


@pytest.mark.parametrize("path", ["in", "in/", "inbox/a", "in/../a", "in/%2E%2E/a", "in/a%00"])
def test_a_url_outside_the_scan_path_leads_nowhere(path):
    assert location_below("sftp://host/in", f"sftp://host/{path}") is None
