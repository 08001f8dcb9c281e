import pytest

import jaxfish
from tests.helpers import ASSESSMENT


@pytest.fixture(scope="session")
def fit():
    return jaxfish.ssra(ASSESSMENT / "base" / "ssra.toml")
