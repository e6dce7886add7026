import datetime as dt
import pickle

import pandas as pd
import pytest

from cevjax import read_chain
from cevjax.tables.chains.parts import split_chains

SPOTS = {"QQA": 20.0, "QQB": 80.0}
DAYS = [dt.date(2024, 3, 4), dt.date(2024, 3, 5)]


@pytest.fixture
def history():
    rows = [
        (str(day), name, spot + day.day, "2024-04-19", kind, strike, price, price + 0.1)
        for day in DAYS
        for name, spot in SPOTS.items()
        for strike in (spot, spot + 4, spot + 8)
        for kind, price in [
            ("call", 5 + (spot + day.day - strike) / 2),
            ("put", 5 - (spot + day.day - strike) / 2),
        ]
    ]
    return pd.DataFrame(
        rows, columns=["date", "underlying", "spot", "expiry", "kind", "strike", "bid", "ask"]
    )


@pytest.mark.parametrize("is_merged", [False, True])
def test_each_part_is_the_chain_that_the_flags_would_choose(history, is_merged):
    if is_merged:
        history["date"] = history["date"].mask(history["date"].duplicated())
    parts = list(split_chains(history))
    assert [(part.underlying, part.date) for part in parts] == [(name, day) for name in SPOTS for day in DAYS]
    for part in parts:
        chain = pickle.loads(pickle.dumps(part)).read()
        chosen = read_chain(history, underlying=part.underlying, snapshot=part.date)
        pd.testing.assert_frame_equal(chain.quotes, chosen.quotes)
        assert (chain.spot, chain.date, chain.warnings) == (chosen.spot, part.date, ())


def test_flags_narrow_the_parts_and_a_bad_one_stops_no_other(history):
    assert [part.date for part in split_chains(history, underlying="qqb")] == DAYS
    assert [part.read().date for part in split_chains(history, date=DAYS[0])] == DAYS[:1] * 2
    with pytest.raises(ValueError, match="one --spot cannot serve QQA, QQB"):
        list(split_chains(history, spot=20))
    history.loc[:5, ["bid", "ask"]] = 0
    bad, *good = split_chains(history)
    with pytest.raises(ValueError, match="no usable quotes"):
        bad.read()
    assert [len(part.read().quotes) for part in good] == [6, 6, 6]
