from tests.archive.conftest import rig  # noqa: F401
