from contextlib import ExitStack
from functools import cache

import pytest

from tests.compatibility.frozen import RELEASES
from tests.compatibility.stored import KEY, unpack
from tests.support.operating import bearer
from tests.support.server import Server


@pytest.fixture(scope="session")
def catalogue_of(tmp_path_factory):
    """Gives the one server that has opened a release's catalogue."""
    with ExitStack() as servers:

        @cache
        def opened(release):
            unpack(RELEASES / release / "catalogue", folder := tmp_path_factory.mktemp("catalogue"))
            server = servers.enter_context(Server(folder))
            server.api.headers.update(bearer(KEY))
            return server

        yield opened
