"""DataFrames, and Parquet files by way of them."""

import io

import numpy as np
import pandas as pd

from cevjax.tables.cells import as_texts
from cevjax.tables.errors import TableError
from cevjax.tables.formats.grid import Grid, cell_text, check_width, with_index_as_columns
from cevjax.tables.formats.nested import read_nested
from cevjax.tables.formats.record_fields import SCHEDULES, flattened, names_contract, normal, roles_of
from cevjax.tables.formats.sources import check_size

FIRST_LINE = 2  # the header is line 1


def read_parquet(content: bytes) -> Grid:
    import pyarrow.parquet

    try:
        file = pyarrow.parquet.ParquetFile(io.BytesIO(content))
        check_size(rows=file.metadata.num_rows)
        frame = file.read().to_pandas()
    except (pyarrow.ArrowException, OSError) as error:
        raise TableError(f"cannot read the file as Parquet: {error}") from None
    # A row may be a whole reply, with its contracts in a list.
    lists = (
        cell for _, cells in frame.items() for cell in cells.dropna().head(1) if isinstance(cell, np.ndarray)
    )
    if any(
        len(items) and isinstance(items[0], dict) and names_contract(flattened(items[0], 0))
        for items in lists
    ):
        return read_nested(frame.to_dict("records"))
    return read_frame(frame)


def _without_structs(frame: pd.DataFrame) -> pd.DataFrame:
    """A column of dicts becomes a column for each field, named as in JSON."""
    structs = [
        name
        for name, cells in frame.items()
        if cells.dtype.kind in "OV" and not roles_of(str(name)) & SCHEDULES
        if any(isinstance(cell, dict) for cell in cells.dropna().head(1))
    ]
    if not structs or not frame.columns.is_unique:
        return frame
    flat = pd.DataFrame([flattened(normal(row, 0), 0) for row in frame.to_dict("records")])
    return flat.drop(columns=[name for name in structs if name in flat and flat[name].isna().all()])


def _texts(values: pd.Series) -> pd.Series:
    if values.dtype == object:
        return pd.Series([cell_text(value) for value in values.tolist()], dtype="str")
    return as_texts(values)


def read_frame(frame: pd.DataFrame) -> Grid:
    check_size(rows=len(frame))
    frame = _without_structs(with_index_as_columns(frame))
    check_width(frame.shape[1], "the table")
    if frame.columns.empty:
        raise TableError("the table is empty")
    columns, typed_columns = {}, set()
    for position, (label, values) in enumerate(frame.items()):
        parts = label if isinstance(label, tuple) else (label,)
        header = " ".join(str(part) for part in parts if not str(part).startswith("Unnamed: ")).strip()
        columns[position] = pd.concat([pd.Series([header], dtype="str"), _texts(values)], ignore_index=True)
        if pd.api.types.is_float_dtype(values):
            typed_columns.add(position)
    cells = pd.DataFrame(columns).set_axis(pd.RangeIndex(FIRST_LINE - 1, FIRST_LINE + len(frame)))
    return Grid(cells, pd.Series(len(columns), index=cells.index), typed_columns=typed_columns)
