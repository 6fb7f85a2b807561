import math
from types import SimpleNamespace

import pytest

from awl import records


@pytest.fixture(autouse=True)
def stories_lie_in_the_past(monkeypatch):
    """Some go on for years, and their records must not count as from the future."""
    monkeypatch.setattr(records, "time", SimpleNamespace(time=lambda: math.inf))
