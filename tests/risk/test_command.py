import json
import re
import shutil

import pytest

from cevjax.cli.main import main


def run(capsys, *arguments):
    code = main(["risk", *map(str, arguments), "--rate", "3%"])
    return code, *capsys.readouterr()


@pytest.mark.parametrize(
    ("name", "flags", "value"),
    [
        ("ibkr_tws", ["--date", "2024-03-05", "--spot", "80"], 76),
        ("ibkr_statement", [], 8076),
        ("thinkorswim", [], 8076),
        ("schwab", [], 8076),
        ("tastytrade", ["--multiplier", "/QQM4=50"], 76 - 465),
        ("two_underlyings", ["--date", "2024-03-05", "--spot", "QQB=80", "--spot", "QQC=400"], 883 - 528),
    ],
)
def test_each_file_is_valued_and_no_account_is_named(files, capsys, name, flags, value):
    code, out, err = run(capsys, files / f"{name}.csv", *flags, "--json")
    result = json.loads(out)
    assert code == 0 and result["complete"] and result["total"]["value"] == pytest.approx(value)
    assert not re.search(r"U0{7}|0XX0|for 0{8}|\.\.\.000", out + err)


def test_an_incomplete_book_says_so_everywhere(files, capsys):
    code, out, err = run(capsys, files / "tastytrade.csv")
    assert code == 1 and "line 4, /QQM4 2024-04-19 390 put" in out and "incomplete" in err
    assert all(
        "incomplete" in line for line in out.splitlines() if re.match("Value|Worst|Total|Vega|Profit", line)
    )
    assert run(capsys, files / "ibkr_tws.csv", "--date", "2024-03-05")[0] == 1
    assert run(capsys, files / "ibkr_tws.csv")[0] == 2


def test_the_report_is_one_page_on_which_text_stays_text(tmp_path, capsys):
    name, page, moves = "<img src=x>$\\frac{$", tmp_path / "risk.html", tmp_path / "moves.csv"
    rows = [f"{name},share,,,1,10", "QQB,share,,,100,80", "QQB,put,78,45,-3,1.76", "QQB,<script>,,,1,1"]
    (tmp_path / "book.csv").write_text("\n".join(["underlying,kind,strike,days,quantity,price", *rows]))
    moves.write_text("spot\n-1%\n1%\n")
    code, out, _ = run(capsys, tmp_path / "book.csv", "--report", page, "--moves", moves, "--level", "50%")
    text = page.read_text("utf-8")
    assert code == 1 and "Expected shortfall" in out and "Expected shortfall" in text and "Incomplete" in text
    assert "&lt;script&gt;" in text and "<script" not in text.lower()
    assert re.findall(r'(?i)<img [^>]*src="?(.{5})', text) == ["data:"] * 3


def test_a_report_replaces_no_input(files, tmp_path, capsys):
    path = shutil.copy(files / "schwab.csv", tmp_path)
    code, _, err = run(capsys, path, "--report", path)
    assert code == 2 and "input" in err
