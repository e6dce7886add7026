"""`cevjax price` and `cevjax implied`. Most contracts are European, which compiles quickly."""

import bz2
import csv
import gzip
import io
import math
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

import cevjax
from cevjax.cli.contracts import METHODS
from cevjax.cli.main import main
from cevjax.frames import job
from cevjax.methods.registry import method_named

FILES = Path(__file__).parents[1] / "tables" / "files"
HEADER = "kind,spot,strike,maturity,rate,sigma,alpha"
ROW = "put,100,95,0.5,0.05,0.2,-1"
EUROPEAN = ["--exercise", "european"]
MODEL = cevjax.CEV(spot=100, sigma=0.2, alpha=-1, rate=0.05)


def european_put(model=MODEL, strike=95, maturity=0.5):
    return float(cevjax.price(cevjax.Option(strike, maturity, exercise="european"), model))


@pytest.fixture
def run(capsys, monkeypatch):
    def run(arguments, table=None):
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO((table or "").encode())))
        code = main([arguments[0], *([] if table is None else ["-"]), *arguments[1:]])
        out, err = capsys.readouterr()
        return SimpleNamespace(code=code, out=out, err=err, rows=list(csv.DictReader(io.StringIO(out))))

    return run


def test_input_comes_out_unchanged_and_the_price_in_full(run):
    line = '007,"Zürich, ""A""",PUT, 100.00,95,0.50,5%,0.2,-1,old,open'
    result = run(["price", *EUROPEAN], f"id,desk,{HEADER},price,status\n{line}\n")
    header, row = result.out.splitlines()
    assert header == f"id,desk,{HEADER},input_price,input_status,price,method,status"
    assert row == f"{line},{european_put()!r},closed_form,ok"
    assert result.code == 0


def test_bad_rows_leave_the_others_priced_and_in_order(run, monkeypatch):
    monkeypatch.setattr(job, "ROWS_PER_SLICE", 2)
    rows = [ROW, ROW.replace("95", "-1"), "=1+1,1,1,1,0,0,0", ROW.replace("0.2", ""), ROW.replace("95", "90")]
    result = run(["price", *EUROPEAN], "\n".join([HEADER, *rows]))
    assert [row["status"].split()[0] for row in result.rows] == ["ok", "strike", "kind", "sigma", "ok"]
    assert [row["price"] for row in result.rows] == [
        repr(european_put()),
        "",
        "",
        "",
        repr(european_put(strike=90)),
    ]
    assert result.rows[2]["kind"] == "'=1+1"
    assert result.code == 1
    assert "3 of 5 rows" in result.err
    assert "100%" in result.err


def test_header_only(run):
    result = run(["price", "--greeks", "--error"], HEADER)
    assert result.out == f"{HEADER},price,delta,gamma,theta,vega,rho,dalpha,boundary,error,method,status\n"
    assert result.code == 0


def test_one_contract_from_flags_with_an_expiry_date(run):
    flags = (
        "--spot 100 --strike 95 --expiry 2024-03-16 --date 2024-01-03 --rate -0.5% --sigma 20% --alpha -1/4"
    )
    (row,) = run(["price", *flags.split(), *EUROPEAN]).rows
    assert float(row["price"]) == european_put(cevjax.CEV(100, 0.2, -0.25, -0.005), maturity=0.2)


def test_a_method_reports_what_it_cannot_price(run):
    result = run(["price", "--method", "closed-form"], f"{HEADER}\n{ROW}")
    assert result.rows[0]["status"].startswith("outside_domain: ")
    assert (result.rows[0]["price"], result.code) == ("", 1)


def test_a_tenor_serves_for_the_maturity(run):
    flags = "--spot 100 --strike 95 --maturity 73D --rate 5% --sigma 0.2 --alpha -1"
    (row,) = run(["price", *flags.split(), *EUROPEAN]).rows
    assert float(row["price"]) == pytest.approx(european_put(maturity=0.2), rel=1e-12)


def test_hours_count_when_both_dates_have_a_time(run):
    result = run(["price", *EUROPEAN], (FILES / "book_intraday.csv").read_text())
    assert float(result.rows[0]["price"]) == pytest.approx(0.209158, abs=5e-7)
    assert (result.code, "warning" in result.err) == (0, False)


def test_expiry_time_counts_the_hours_to_a_plain_date(run):
    flags = "--kind call --spot 100 --strike 100 --rate 1% --sigma 0.2 --alpha 0 --expiry 2019-02-22"
    arguments = ["price", *flags.split(), *EUROPEAN, "--date", "2019-02-22 10:00"]
    assert "--expiry-time" in run(arguments).err
    (row,) = run([*arguments, "--expiry-time", "16:00"]).rows
    assert float(row["price"]) == pytest.approx(0.209158, abs=5e-7)


@pytest.mark.slow
def test_rate_and_yield_from_one_file_of_curves(run, tmp_path):
    path = tmp_path / "curves.csv"
    path.write_text("tenor,rate,dividend yield\n3M,4%,1%\n1Y,5%,2%\n")
    table = f"{HEADER}\n{ROW.replace('0.05', '')}\n{ROW}"
    result = run(["price", *EUROPEAN, "--rate", str(path), "--dividend-yield", str(path)], table)
    rates, yields = cevjax.Curve([0.25, 1], [0.04, 0.05]), cevjax.Curve([0.25, 1], [0.01, 0.02])
    expected = [european_put(cevjax.CEV(100, 0.2, -1, rate, yields)) for rate in (rates, 0.05)]
    assert [float(row["price"]) for row in result.rows] == pytest.approx(expected, rel=1e-12)


@pytest.mark.slow
def test_extended_greeks_are_the_librarys(run):
    (row,) = run(["price", "--extended-greeks", *EUROPEAN], f"{HEADER}\n{ROW}").rows
    expected = cevjax.greeks(cevjax.Option(95, 0.5, exercise="european"), MODEL, extended=True)
    assert list(row)[-7:] == ["boundary", "vanna", "volga", "charm", "dividend_rho", "method", "status"]
    for name in ("price", "delta", "gamma", "theta", "vega", "rho", "dalpha", *list(row)[-6:-2]):
        assert float(row[name]) == pytest.approx(float(getattr(expected, name)), rel=1e-12)


def test_every_listed_method_exists():
    assert len({type(method_named(name)) for name in METHODS}) == len(METHODS)


@pytest.mark.slow
def test_implied_inverts_price(run):
    priced = run(["price", *EUROPEAN], f"{HEADER}\n{ROW}").out
    result = run(["implied", *EUROPEAN], f"{priced}put,50,95,0.5,0.05,0.2,-1,1,,\n")
    solved, too_low = result.rows
    assert float(solved["implied_sigma"]) == pytest.approx(0.2, abs=1e-7)
    assert too_low["status"].startswith("below_lower_bound: ")
    assert result.code == 1


@pytest.mark.slow
def test_a_dividend_on_or_before_todays_date_is_already_out_of_the_spot(run):
    cells = ["2024-03-01:5", "2024-03-15:5", "2024-03-16:5"]
    table = f"{HEADER},dividends\n" + "".join(f"{ROW},{cell}\n" for cell in cells)
    past, today, tomorrow = (
        float(row["price"]) for row in run(["price", *EUROPEAN, "--date", "2024-03-15"], table).rows
    )
    assert past == today == european_put() < tomorrow - 1


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("book.xlsm", (FILES / "percent_cells.xlsx").read_bytes()),
        ("book", (FILES / "percent_cells.xlsx").read_bytes()),
        ("book.jsonl", b'{"strike": 95}\n{"strike": 90}\n'),
        ("book.txt", b'{"strike": 95}\n{"strike": 90}\n'),
        ("book.bz2", bz2.compress(f"{HEADER}\n{ROW}".encode())),
        ("book.csv", gzip.compress(f"{HEADER}\n{ROW}".encode())),
        ("book.tsv", f"{HEADER}\n{ROW}".replace(",", "\t").encode()),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
@pytest.mark.parametrize("command", ["price", "implied"])
def test_an_input_in_another_format_is_never_replaced(run, tmp_path, command, name, content):
    (path := tmp_path / name).write_bytes(content)
    (link := tmp_path / "link.csv").symlink_to(path)
    for output in (path, link):
        result = run([command, str(path), "-o", str(output)])
        assert (result.code, "would destroy" in result.err, path.read_bytes()) == (2, True, content)


def test_a_plain_table_may_be_replaced_but_not_the_rates(run, tmp_path):
    (book := tmp_path / "book.csv").write_text(f"{HEADER}\n{ROW}\n")
    (rates := tmp_path / "rates.csv").write_text("tenor,rate\n1Y,5%\n")
    assert "would destroy" in run(["price", str(book), "--rate", str(rates), "-o", str(rates)]).err
    assert run(["price", str(book), *EUROPEAN, "-o", str(book)]).code == 0
    assert book.read_text().endswith("closed_form,ok\n")


@pytest.mark.slow
@pytest.mark.parametrize("rule", ["strike", "-0.5", "local"])
def test_sticky_greeks_come_with_the_implied_volatility(run, rule):
    (row,) = run(["price", "--sticky", rule, *EUROPEAN], f"{HEADER}\n{ROW}").rows
    option = cevjax.Option(95, 0.5, exercise="european")
    assert float(row["delta"]) == pytest.approx(float(cevjax.greeks(option, MODEL, sticky=rule).delta))
    black = cevjax.CEV(100, float(row["implied_volatility"]), 0, 0.05)
    assert european_put(black) == pytest.approx(european_put(), abs=1e-6)


@pytest.mark.slow
def test_implied_reads_a_chain_side_by_side(run):
    call = european_put() + 100 - 95 * math.exp(-0.025)
    table = f"XYZ,Last: 100\nmaturity,call price,strike,put price\n0.5,{call},95,{european_put()}"
    rows = run(["implied", "--chain", "--rate", "5%", "--alpha", "-1", *EUROPEAN], table).rows
    assert [float(row["implied_sigma"]) for row in rows] == pytest.approx([0.2, 0.2], abs=1e-6)
