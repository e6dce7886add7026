"""DataFrames, and Parquet files by way of them."""

import io

import pandas as pd

from cevjax.tables.cells import as_texts
from cevjax.tables.errors import TableError
from cevjax.tables.formats.grid import Grid, cell_text, check_width
from cevjax.tables.formats.sources import check_size

FIRST_LINE = 2  # the header is line 1


def read_parquet(content: bytes) -> Grid:
    import pyarrow.parquet

    try:
        file = pyarrow.parquet.ParquetFile(io.BytesIO(content))
        check_size(rows=file.metadata.num_rows)
        return read_frame(file.read().to_pandas())
    except (pyarrow.ArrowException, OSError) as error:
        raise TableError(f"cannot read the file as Parquet: {error}") from None


def with_index_as_columns(frame: pd.DataFrame) -> pd.DataFrame:
    """The frame with its index among the columns, unless the index only counts the rows."""
    is_count = not any(frame.index.names) and pd.api.types.is_integer_dtype(frame.index)
    return frame if is_count else frame.reset_index(allow_duplicates=True)


def _texts(values: pd.Series) -> pd.Series:
    if values.dtype == object:
        return pd.Series([cell_text(value) for value in values.tolist()], dtype="str")
    return as_texts(values)


def read_frame(frame: pd.DataFrame) -> Grid:
    check_size(rows=len(frame))
    frame = with_index_as_columns(frame)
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
