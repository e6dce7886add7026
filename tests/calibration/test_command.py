"""`cevjax calibrate`, and pricing with what it saves."""

import io
import json
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import cevjax
from cevjax.cli.main import main

CHEAP = "calibrate chain.csv --exercise european"


@pytest.fixture
def run(capsys, monkeypatch, tmp_path, example_text):
    monkeypatch.chdir(tmp_path)
    Path("chain.csv").write_text(example_text)
    return lambda line: (main(line.split()), *capsys.readouterr())


def test_the_example_gives_the_parameters_in_its_title(run, example_text):
    code, out, _ = run("calibrate chain.csv --rate 5% --json")
    result = json.loads(out, parse_constant=pytest.fail)
    assert example_text.startswith("SYNTHETIC quotes made with sigma 0.3 alpha -1.5")
    assert (code, result["version"], result["spot"], result["quotes_used"]) == (
        0,
        1,
        100,
        len(result["quotes"]),
    )
    (fit,) = result["fits"]
    assert abs(fit["sigma"] - 0.3) < 1e-3 and abs(fit["alpha"] + 1.5) < 0.02 and fit["inside_spread"] > 0.9


def test_a_saved_fit_reprices_its_own_quotes(run):
    code, out, _ = run(f"{CHEAP} --rate 0.05 --per-expiry -o fit.json --report fit.html")
    assert code == 0 and "2024-07-19" in out and "volatility points" in out
    assert Path("fit.html").read_text(encoding="utf-8").startswith("<!DOCTYPE html>")
    quotes = cevjax.load_calibration("fit.json").quotes
    quotes[["kind", "strike", "expiry", "exercise"]].to_csv("book.csv", index=False)
    code, out, _ = run("price book.csv --model fit.json")
    assert code == 0
    assert (abs(pd.read_csv(io.StringIO(out))["price"] - quotes["model_price"]) < 1e-9).all()


@pytest.mark.slow
def test_a_saved_surface_prices_a_book_on_any_day_and_spot(run):
    assert run("example smile -o smile.csv")[0] == 0
    code, out, err = run("calibrate smile.csv --rate 5% --surface --smoothing 2 -o fit.json")
    assert code == 0 and "smoothing 2" in out and "took that as a dividend" in err
    fit = cevjax.load_calibration("fit.json")
    Path("book.csv").write_text("kind,strike,expiry\nput,95,2024-06-21\ncall,105,2024-06-21\n")
    for flags, days, moves in (
        ("", 170, {}),
        ("--spot 97 --date 2024-01-10", 163, {"spot": 97, "date": "2024-01-10"}),
    ):
        code, out, _ = run(f"price book.csv --model fit.json {flags}")
        expected = cevjax.price(cevjax.Option([95, 105], days / 365, ["put", "call"]), fit.model(**moves))
        assert code == 0 and pd.read_csv(io.StringIO(out))["price"].tolist() == pytest.approx(
            expected.tolist()
        )


def test_flags_reach_the_fit(run):
    Path("rates.csv").write_text("expiry,rate\n2024-02-16,5.2%\n2024-07-19,5%\n")
    carry = (
        "--rate rates.csv --dividend-yield 1% --dividend 2024-01-03:1 --dividend 20260102:2 --dividend 3:2"
    )
    choice = "--min-moneyness 0.9 --max-moneyness 1.1 --max-maturity 0.6 --in-the-money"
    code, out, err = run(
        f"{CHEAP} {carry} --calendar XNYS {choice} --alpha -3/2 --robust --start 20%,-1 -o -"
    )
    result = cevjax.load_calibration(io.StringIO(out))
    assert (code, result.alpha, result.robust, result.quotes_used) == (0, -1.5, True, 30)
    assert result.market.dividends == ((pytest.approx(728 / 365), 2.0), (3.0, 2.0))
    assert "left out 1" in err
    assert result.expiries["rate"].iloc[[0, -1]].tolist() == pytest.approx([0.052, 0.05])
    assert (result.expiries["dividend_yield"] == 0.01).all()


@pytest.mark.filterwarnings("error")
def test_a_fit_that_did_not_converge_says_so_and_fails(run):
    code, out, err = run(f"{CHEAP} --rate 0.05 --start 0.9,1 --max-steps 1 --json")
    assert code == 1 and json.loads(out)["converged"] is False
    assert err.endswith("error: the fit did not converge\n")


def test_pricing_with_such_a_fit_warns_in_plain_words(run):
    assert run(f"{CHEAP} --rate 0.05 --start 0.9,1 --max-steps 1 -o fit.json")[0] == 1
    code, _, err = run("price --model fit.json --strike 95 --maturity 0.5 --exercise european")
    assert code == 0 and err.count("warning: this calibration did not converge\n") == 1 and ".py" not in err
    assert run(f"{CHEAP} --rate 0.05 --start fit.json")[0] == 0


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("", "--rate"),
        ("--rate 5.3", "write 5.3% or 0.053"),
        ("--rate rates.csv", "there is no file 'rates.csv'"),
        ("--rate 5% --dividend 1.5", "DATE:AMOUNT"),
        ("--rate 5% --dividend 0.5:150%", "dividend fraction is 1.5"),
        ("--rate 5% --start 0.3", "SIGMA,ALPHA"),
        ("--rate 5% --event 2024-02-01", "--surface"),
        ("--rate 5% --calendar Atlantis", "expected weekdays"),
        ("--rate 5% --min-alpha -200", "alpha is -200"),
        ("--rate 5% --min-maturity 30", "too few quotes"),
        ("--rate 5% -o chain.csv", "named twice"),
        ("--rate 5% --report missing/fit.html", "folder does not exist"),
    ],
)
def test_refusals(run, flags, message):
    code, out, err = run(f"{CHEAP} {flags}")
    assert (code, out) == (2, "") and message in err


def test_help_and_loading_a_fit_import_only_what_they_need():
    program = f"""
import sys, cevjax.cli.main
assert cevjax.cli.main.main(["calibrate", "--help"]) == 0
assert not {{"jax", "pandas"}} & set(sys.modules)
cevjax.load_calibration({str(Path(__file__).with_name("version_1.json"))!r})
assert not {{"matplotlib", "optax"}} & set(sys.modules)
"""
    finished = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert finished.returncode == 0, finished.stderr
