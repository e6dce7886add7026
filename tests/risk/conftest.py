from pathlib import Path

import pytest

import cevjax


@pytest.fixture(scope="session")
def files():
    return Path(__file__).parents[1] / "positions" / "files"


@pytest.fixture(scope="session")
def fit():
    """A surface of XYZ on 2024-01-03, with a curve of yields and a dividend."""
    return cevjax.load_calibration(Path(__file__).parents[1] / "calibration" / "version_2.json")
