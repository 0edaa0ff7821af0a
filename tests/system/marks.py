import pytest

from bard.system import uses_linux
from tests import needs


def linux_only(what):
    """A mark for a test of something that the fallbacks of `bard.system` do not give."""
    return pytest.mark.skipif(not uses_linux(), reason=needs.unable(f"{what} takes Linux's calls."))
