"""Writes files whole or not at all, and CSV that a spreadsheet cannot mistake for formulas."""

import os
import re
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

import pandas as pd

from cevjax.tables.cells import as_texts, map_distinct

_PLAIN = r"-?[0-9.]*|\w+"  # most cells, and all of them safe as they are
_FORMULA_START = re.compile(r"\s*[=+\-@]|[\t\r]")
# A signed number in any spelling, or a dash for "no value", computes nothing.
_HARMLESS = re.compile(r" *(?:[-+][$€£]?[0-9.,' ]*(?:[eE][-+]?[0-9]+|/[0-9]+)? ?%?|-+|-inf) *")


@contextmanager
def open_atomically(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """A stream whose content replaces `path` only if the block ends without an error."""
    if Path(path).exists() and not Path(path).is_file():
        with open(path, "wb") as stream:  # a device or a pipe, which must not be replaced
            yield stream
        return
    target = Path(path).resolve()
    draft = target.with_name(f".cevjax-{secrets.token_hex(6)}.tmp")
    try:
        with draft.open("xb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    except OSError as error:
        if error.filename == str(draft):
            raise OSError(error.errno, error.strerror, os.fspath(path)) from None
        raise
    finally:
        draft.unlink(missing_ok=True)


def write_atomically(path: str | os.PathLike[str], content: bytes | str) -> None:
    """Replace `path` with `content`, text as UTF-8, so that no reader sees half a file."""
    with open_atomically(path) as stream:
        stream.write(content.encode() if isinstance(content, str) else content)


def _field(text: str) -> str:
    if _FORMULA_START.match(text) and not _HARMLESS.fullmatch(text):
        text = f"'{text}"
    # Quoting semicolons and tabs keeps the cell whole in spreadsheets that split on them.
    return '"' + text.replace('"', '""') + '"' if re.search('[",;\t\r\n]', text) else text


def _fields(values: pd.Series) -> pd.Series:
    texts = as_texts(values).reset_index(drop=True)
    if pd.api.types.is_numeric_dtype(values) or (is_plain := texts.str.fullmatch(_PLAIN)).all():
        return texts
    return texts.where(is_plain, map_distinct(texts[~is_plain], _field, "str"))


def csv_text(frame: pd.DataFrame, *, header: bool = True) -> str:
    """`frame` as CSV with numbers in full. Text that would run as a formula gets a leading apostrophe."""
    columns = [_fields(values).tolist() for _, values in frame.items()]
    lines = [",".join(_fields(pd.Series(frame.columns, dtype="str")))] if header else []
    lines += map(",".join, zip(*columns, strict=True))
    return "".join(line + "\n" for line in lines)
