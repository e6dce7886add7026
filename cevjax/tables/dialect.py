"""What the user may say about a file when it does not speak for itself."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, Self

from cevjax.tables.errors import TableError


@dataclass(frozen=True)
class Dialect:
    """Settings shared by every kind of table. `None` means that the reader works it out."""

    columns: Mapping[str, str] | None = None
    date_order: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None

    @classmethod
    def taken_from(cls, keywords: dict[str, Any]) -> Self:
        """From the keywords that name a setting, which are removed."""
        return cls(**{field.name: keywords.pop(field.name, None) for field in fields(cls)})

    def __post_init__(self) -> None:
        if self.date_order not in (None, "dmy", "mdy", "ymd"):
            raise TableError(f"date_order is {self.date_order!r}; expected 'dmy', 'mdy' or 'ymd'")
        if self.decimal not in (None, ".", ","):
            raise TableError(f"decimal is {self.decimal!r}; expected '.' or ','")
