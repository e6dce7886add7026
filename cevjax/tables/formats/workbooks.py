"""Opens xlsx, xls and ods workbooks as rows of Python values."""

import io
import re
import zipfile
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product, repeat
from typing import IO, Any, NamedTuple
from xml.etree.ElementTree import Element, iterparse

from cevjax.tables.formats.grid import check_width
from cevjax.tables.formats.sources import check_size

_BYTES_PER_CELL = 32
_STRICT = b"http://purl.oclc.org/ooxml/"


class Percentage(float):
    """A number that the workbook shows times 100, with a percent sign."""


class Uncomputed(str):
    """A formula whose value the workbook does not hold."""


class Sheet(NamedTuple):
    """`rows` yields the values of every row from the first."""

    rows: Callable[[], Iterator[list[Any]]]
    is_visible: bool


class Workbook(NamedTuple):
    sheets: dict[str, Sheet]
    counts_from_1904: bool


def open_workbook(content: bytes) -> Workbook:
    """The libraries are imported late, since they are slow to import and seldom needed."""
    if not content.startswith(b"PK"):
        return _open_xls(content)
    archive = zipfile.ZipFile(io.BytesIO(content))
    if "xl/workbook.xml" in archive.namelist() and _STRICT in archive.read("xl/workbook.xml"):
        archive = zipfile.ZipFile(io.BytesIO(content := _as_transitional(archive)))
    return (_open_ods if "mimetype" in archive.namelist() else _open_xlsx)(content, archive)


def _as_transitional(strict: zipfile.ZipFile) -> bytes:
    """A Strict Open XML workbook under the usual namespaces, which are all that openpyxl knows."""
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        for name in strict.namelist():
            usual = rb"http://schemas.openxmlformats.org/\1/2006/"
            archive.writestr(name, re.sub(re.escape(_STRICT) + rb"(\w+)/", usual, strict.read(name)))
    return content.getvalue()


def _as_shown(value: Any, number_format: str | None) -> Any:
    """A quoted or escaped percent sign is only a label, and scales nothing."""
    is_percent = "%" in (number_format or "") and "%" in re.sub(r'"[^"]*"|\\.', "", number_format or "")
    return Percentage(value) if is_percent and type(value) in (int, float) else value


def _whole(value: Any) -> Any:
    return int(value) if type(value) is float and value.is_integer() and abs(value) < 1e15 else value


def _open_xlsx(content: bytes, archive: zipfile.ZipFile) -> Workbook:
    import openpyxl

    def has(pattern: bytes, folder: str) -> bool:
        return any(re.search(pattern, archive.read(n)) for n in archive.namelist() if n.startswith(folder))

    load = partial(openpyxl.load_workbook, read_only=True)
    book = load(io.BytesIO(content), data_only=True)
    formulas = load(io.BytesIO(content)) if has(rb"<(\w+:)?f[ >]", "xl/worksheets/") else None
    # A library that cannot compute stores 0 for each formula, and asks for them to be computed on opening.
    placeholders = (None, 0) if has(rb'fullCalcOnLoad="(1|true)"', "xl/workbook.xml") else (None,)

    def cells_of(sheet: Any) -> Iterator[Any]:
        sheet.reset_dimensions()  # Some writers state a wrong size.
        return iter(sheet.iter_rows())

    def value_of(cell: Any, written: Any) -> Any:
        is_formula = written is not None and written.data_type == "f"
        if is_formula and cell.value in placeholders and cell.data_type != "str":
            return Uncomputed(getattr(written.value, "text", written.value) or "=")
        return _as_shown(cell.value, cell.number_format) if cell.value is not None else None

    def rows(title: str) -> Iterator[list[Any]]:
        written = cells_of(formulas[title]) if formulas else repeat(repeat(None))
        for cells, written_cells in zip(cells_of(book[title]), written, strict=False):
            yield list(map(value_of, cells, written_cells))

    sheets = {s.title: Sheet(partial(rows, s.title), s.sheet_state == "visible") for s in book.worksheets}
    return Workbook(sheets, book.epoch.year == 1904)


def _open_xls(content: bytes) -> Workbook:
    import xlrd

    book = xlrd.open_workbook(file_contents=content, formatting_info=True, logfile=io.StringIO())

    def value_of(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        if cell.ctype == xlrd.XL_CELL_BOOLEAN:
            return bool(cell.value)
        if cell.ctype == xlrd.XL_CELL_DATE:
            stamp = xlrd.xldate_as_datetime(cell.value, book.datemode)
            return stamp if cell.value >= 1 else stamp.time()
        number_format = book.format_map.get(book.xf_list[cell.xf_index].format_key)
        return _as_shown(_whole(cell.value), number_format and number_format.format_str)

    def rows(sheet: Any) -> Iterator[list[Any]]:
        return (list(map(value_of, cells)) for cells in sheet.get_rows())

    sheets = {sheet.name: Sheet(partial(rows, sheet), sheet.visibility == 0) for sheet in book.sheets()}
    return Workbook(sheets, book.datemode == 1)


def _open_ods(content: bytes, archive: zipfile.ZipFile) -> Workbook:
    from python_calamine import CalamineWorkbook, SheetVisibleEnum

    marks, counts_from_1904 = _survey_ods(archive.open("content.xml"))
    book = CalamineWorkbook.from_filelike(io.BytesIO(content))

    def rows(title: str) -> Iterator[list[Any]]:
        values = book.get_sheet_by_name(title).to_python(skip_empty_area=False)
        table: list[list[Any]] = [list(map(_whole, row)) for row in values]
        for (row, column), value in marks[title].items():
            table += [[] for _ in range(len(table), row + 1)]
            table[row] += [None] * (column + 1 - len(table[row]))
            table[row][column] = value
        return iter(table)

    sheets = {
        sheet.name: Sheet(partial(rows, sheet.name), sheet.visible == SheetVisibleEnum.Visible)
        for sheet in book.sheets_metadata
    }
    return Workbook(sheets, counts_from_1904)


def _attributes(element: Element) -> dict[str, str]:
    return {name.rpartition("}")[2]: value for name, value in element.attrib.items()}


def _survey_ods(stream: IO[bytes]) -> tuple[dict[str, dict[tuple[int, int], Any]], bool]:
    """What calamine leaves out: by sheet the percentages, errors and bare formulas, and the dates' epoch.

    It also checks the size first, since a few bytes can repeat a cell a billion times.
    """
    sheets: dict[str, dict[tuple[int, int], Any]] = {}
    marks: dict[tuple[int, int], Any] = {}
    row = widest = 0
    counts_from_1904 = False
    for _, element in iterparse(stream):
        tag = element.tag.rpartition("}")[2]
        if tag == "null-date":
            counts_from_1904 = _attributes(element).get("date-value", "").startswith("1904")
        elif tag == "table":
            sheets[_attributes(element)["name"]], marks, row, widest = marks, {}, 0, 0
        elif tag == "table-row":
            rows = range(row, row := row + int(_attributes(element).get("number-rows-repeated", 1)))
            column = 0
            for cell in element:
                stated = _attributes(cell)
                columns = range(column, column := column + int(stated.get("number-columns-repeated", 1)))
                if "value-type" in stated or "formula" in stated or len(cell):
                    check_width(widest := max(widest, column), f"line {rows.start + 1}")
                    check_size(rows=row, size=row * widest * _BYTES_PER_CELL)
                    if (mark := _ods_mark(cell, stated)) is not None:
                        marks.update(dict.fromkeys(product(rows, columns), mark))
            element.clear()
    return sheets, counts_from_1904


def _ods_mark(cell: Element, stated: dict[str, str]) -> Any:
    kind = stated.get("value-type")
    if kind == "error":
        return "".join(cell.itertext()).strip() or "#VALUE!"
    if "formula" in stated and not len(cell) and not any(name.endswith("value") for name in stated):
        return Uncomputed("=" + stated["formula"].partition("=")[2])
    return Percentage(stated["value"]) if kind == "percentage" and "value" in stated else None
