import npe2
import pytest
from sessions import close, opened


@pytest.fixture(autouse=True)
def _plugins():
    npe2.PluginManager.instance().discover()


@pytest.fixture
def session(headless):
    yield (session := opened(headless))
    close(session)
