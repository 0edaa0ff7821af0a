import pytest
import uvloop

from tests.net.group import Group


def pytest_asyncio_loop_factories(config, item):
    return {"uvloop": uvloop.new_event_loop}


@pytest.fixture
async def group(caplog):
    """No test may crash a callback or a background task."""
    group = Group()
    yield group
    await group.close()
    records = caplog.get_records("call")
    errors = [one for one in records if one.levelname == "ERROR"]
    assert not [one for one in errors if one.name in ("asyncio", "bard.net.tasks")]
