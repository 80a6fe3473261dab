from functools import cache

import pytest

from cohortsmith.model.storage.archive import pack
from tests.privacy.recording import Recording
from tests.support.private import design


@pytest.fixture(scope="session")
def recorded():
    """A fit's calls and its stored model, made once for each design and generator."""

    @cache
    def record(name, generator):
        recording = Recording()
        return recording, pack(design(name).fit(generator, recording))

    return record
