from contextlib import ExitStack, closing

import pytest

from tests.released.kept_site import lay_out_the_first
from tests.support import servers
from tests.support.home import Home


@pytest.fixture(params=["sqlite", pytest.param("postgresql", marks=pytest.mark.server)])
def empty(request, tmp_path):
    """A folder for a kept site, on each database."""
    with ExitStack() as stack:
        url = stack.enter_context(servers.database()) if request.param == "postgresql" else None
        yield stack.enter_context(closing(Home(tmp_path, database=url)))


@pytest.fixture
def released(empty):
    """The site that the first release wrote."""
    return lay_out_the_first(empty)
