from collections import OrderedDict

import pytest

from cevjax.runtime import kernel


@pytest.fixture
def forget(monkeypatch):
    """Call it to start with no kernel in memory, as a new process does. Other tests get theirs back."""
    return lambda: monkeypatch.setattr(kernel, "_kept", OrderedDict())
