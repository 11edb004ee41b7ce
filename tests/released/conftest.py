from contextlib import ExitStack, closing

import pytest

from tests.released.kept_site import lay_out
from tests.support import servers
from tests.support.home import Home


@pytest.fixture(params=["sqlite", "postgresql"])
def released(request, tmp_path):
    """The site that the release wrote, on each database."""
    with ExitStack() as stack:
        url = stack.enter_context(servers.database()) if request.param == "postgresql" else None
        yield lay_out(stack.enter_context(closing(Home(tmp_path, database=url))))
