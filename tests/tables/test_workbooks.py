"""What a workbook stores is not always what it shows."""

import datetime as dt
import io
import zipfile
from pathlib import Path

import openpyxl
import pytest
from openpyxl.utils.datetime import MAC_EPOCH

from cevjax.tables.books.book import read_book
from cevjax.tables.dialect import Dialect

FILES = Path(__file__).parent / "files"
HEADER = ["kind", "spot", "strike", "date", "expiry", "Rate (%)", "Vol (%)", "alpha", "q"]
SERIAL_1904 = (dt.date(2024, 3, 16) - dt.date(1904, 1, 1)).days


def xlsx():
    """What book.xls and book.ods hold: percent formats, plain percentages, and a formula that failed."""
    book = openpyxl.Workbook()
    book.epoch = MAC_EPOCH
    for row in [[], HEADER]:
        book.active.append(row)
    for rate, sigma, q in [(0.05, 0.2, 0), (5, 20, None), (0.05, 0.2, "=F5/2")]:
        book.active.append(["put", 100, 95, dt.date(2024, 1, 3), SERIAL_1904, rate, sigma, -1, q])
    for line, number_format in {3: "0.0%", 4: '0.0"%"', 5: "0%"}.items():
        book.active[f"F{line}"].number_format = book.active[f"G{line}"].number_format = number_format
    book.save(stream := io.BytesIO())
    return stream.getvalue()


def rewritten(content, member, old, new):
    stream = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as source, zipfile.ZipFile(stream, "w") as target:
        assert old in source.read(member)
        for name in source.namelist():
            target.writestr(
                name, source.read(name).replace(old, new) if name == member else source.read(name)
            )
    return stream.getvalue()


def read(content):
    return read_book(io.BytesIO(content), Dialect(), {})


@pytest.mark.parametrize(("kind", "shown"), [("xlsx", "=F5/2"), ("xls", "#DIV/0!"), ("ods", "=[.F5]/2")])
def test_percentages_epochs_and_failed_formulas(kind, shown):
    fields = read(xlsx() if kind == "xlsx" else (FILES / f"book.{kind}").read_bytes()).fields
    assert fields[["maturity", "rate", "sigma"]].to_numpy().tolist() == [[0.2, 0.05, 0.2]] * 3
    assert fields["fault"].to_dict() == {3: "", 4: "", 5: f"dividend_yield is {shown!r}; expected a number"}


def test_a_formula_counts_by_its_stored_value_unless_that_is_a_placeholder():
    def stored(value):
        return read(rewritten(xlsx(), "xl/worksheets/sheet1.xml", b"</f><v />", b"</f><v>%b</v>" % value))

    assert stored(b"0.025").fields.loc[5, ["dividend_yield", "fault"]].tolist() == [0.025, ""]
    assert "no stored value, first on line 5" in stored(b"0").warnings[0]


def test_repeated_cells_count_towards_the_size_limit():
    content = (FILES / "book.ods").read_bytes()
    empty = b'table:number-columns-repeated="16384"'
    full = b'table:number-columns-repeated="900" office:value-type="float" office:value="1"'
    with pytest.raises(ValueError, match="past the limit"):
        read(rewritten(content, "content.xml", empty, full))
