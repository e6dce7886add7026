"""A book's risk at a glance, as text and as JSON."""

import json
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cevjax.core.stickiness import Sticky
from cevjax.risk.book import OK
from cevjax.risk.exposure import GREEKS
from cevjax.risk.portfolio import Portfolio, RiskWarning, TailRisk
from cevjax.tables.formats.reader import Source

UNITS = (
    "Delta is in shares. Gamma is the change in cash delta for a 1% move, vega is per volatility point, "
    "theta per day, and rho per 1%."
)
_MOST_LISTED = 30


@dataclass(frozen=True, eq=False)
class Summary:
    """What the command prints and the report shows."""

    book: Portfolio
    sticky: Sticky
    days: float
    positions: pd.DataFrame
    total: pd.Series
    netted: dict[str, pd.DataFrame]
    ladder: pd.DataFrame
    exercises: pd.DataFrame
    tail: TailRisk | None
    warnings: tuple[str, ...]

    @classmethod
    def of(
        cls,
        book: Portfolio,
        *,
        sticky: Sticky = "strike",
        days: float | None = None,
        moves: Source | None = None,
        level: float = 0.99,
    ) -> "Summary":
        """`days` is the horizon: by default 0 for the ladder, and 1 for the `moves`."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", RiskWarning)
            tail = None
            if moves is not None:
                tail = book.value_at_risk(moves, level, days=1.0 if days is None else days, sticky=sticky)
            greeks = book.greeks("position", sticky=sticky)
            netted = {
                by: book.greeks(by, sticky=sticky) for by in ("underlying", "expiry", "moneyness", "book")
            }
            ladder, exercises = book.ladder(days=days or 0.0, sticky=sticky), book.exercises()
        # What is incomplete is listed in full.
        said = [str(each.message) for each in caught if not str(each.message).startswith("incomplete")]
        positions = book.positions.assign(**{name: greeks[name].to_numpy() for name in [*GREEKS, "status"]})
        total, cautions = netted.pop("book").iloc[0], (*book.warnings, *dict.fromkeys(said))
        return cls(book, sticky, days or 0.0, positions, total, netted, ladder, exercises, tail, cautions)

    @property
    def complete(self) -> bool:
        """Whether every figure counts every position."""
        figures: list[Any] = [
            self.ladder.to_numpy(),
            self.exercises["at_stake"],
            self.tail[:2] if self.tail else 0,
        ]
        return bool(self.total["complete"]) and all(np.isfinite(values).all() for values in figures)

    @property
    def flag(self) -> str:
        """What follows each total."""
        return "" if self.complete else " (incomplete)"

    def facts(self) -> dict[str, str]:
        book, worst, missing = self.book, self.ladder.attrs["worst"], (self.positions["status"] != OK).sum()
        facts = {
            "Date": str(book.date or "not given"),
            "Positions": f"{len(self.positions)}" + f", of which {missing} not valued" * bool(missing),
            "Value": f"{money(self.total['value'])} {book.currency}".strip() + self.flag,
            "Cash, in no total": ", ".join(f"{money(x)} {name}".strip() for name, x in book.cash.items()),
            "Worst cell": f"{money(worst['profit'])} at spot {100 * worst['spot']:+g}% and volatility "
            f"{100 * worst['volatility']:+g} points{self.flag}",
        }
        if tail := self.tail:
            basis = f"at {100 * tail.level:g}% of {tail.scenarios} scenarios{self.flag}"
            facts["Value at risk"] = f"{money(tail.value_at_risk)} {basis}"
            facts["Expected shortfall"] = f"{money(tail.expected_shortfall)} {basis}"
        return {label: text for label, text in (facts | {"Sticky": str(self.sticky)}).items() if text}

    def greek_rows(self) -> pd.DataFrame:
        rows = pd.concat([self.netted["underlying"], self.total.to_frame("Total").T]).rename(
            index={"": "unknown"}
        )
        shown = rows[["value", *GREEKS]].astype(float).map(money, blank="")
        if not self.complete:
            shown[" "] = np.where(rows["complete"].astype(bool), "", "incomplete")
        return shown.rename_axis("underlying").reset_index()

    def vega_rows(self, by: str) -> pd.DataFrame:
        """A row for each expiry or band of moneyness, and a column for each underlying if they are few."""
        vega = self.netted[by]["vega"]
        table = vega[vega.index.get_level_values(1).notna()].unstack(0).sort_index().dropna(how="all")
        table = table.iloc[:, : 8 * (table.shape[1] in range(2, 9))].assign(Total=table.sum(axis=1))
        labels = pd.Index([_label(key) for key in table.index], name=table.index.name)
        return table.map(money, blank="").set_axis(labels).rename_axis(columns=None).reset_index()

    def ladder_rows(self) -> pd.DataFrame:
        rows = self.ladder.map(money).rename(columns=lambda shift: f"{100 * shift:+g} pts")
        return rows.rename(index=lambda move: f"{100 * move:+g}%").rename_axis(columns=None).reset_index()

    def exercise_rows(self) -> pd.DataFrame:
        rows = self.exercises
        return _described(rows).assign(
            action=rows["action"], reason=rows["reason"], at_stake=rows["at_stake"].map(money)
        )

    def position_rows(self) -> pd.DataFrame:
        rows = self.positions[self.positions["status"] == OK]
        marks = {"price": rows["price"].map("{:,.4g}".format if rows["price"].max() < 1 else money)}
        marks["volatility"] = rows["implied_volatility"].map(lambda x: "" if np.isnan(x) else f"{x:.1%}")
        return pd.concat([_described(rows).assign(**marks), rows[["value", *GREEKS]].map(money)], axis=1)

    def remarks(self, column: str) -> list[str]:
        """The positions that have a `note`, or whose `status` is not ok."""
        is_listed = ~self.positions[column].isin(["", OK]).to_numpy()
        rows, where = self.positions[is_listed], "line" if self.positions.index.name == "line" else "row"
        # A DataFrame's own labels may be accounts.
        places = rows.index.to_numpy() if where == "line" else np.flatnonzero(is_listed)
        names = _described(rows)["position"].where(rows["kind"] != "", rows["name"])
        return [
            f"{where} {place}, {name}: {text}"
            for place, name, text in zip(places, names, rows[column], strict=True)
        ]

    def text(self) -> str:
        width = max(map(len, self.facts()))
        horizon = f" after {self.days:g} days" if self.days else ""
        parts = {
            "": "\n".join(f"{label:{width}}  {text}" for label, text in self.facts().items()),
            "Not valued": _lines(self.remarks("status")),
            "Greeks": f"{_table(self.greek_rows())}\n{UNITS}",
            f"Vega by expiry{self.flag}": _table(self.vega_rows("expiry")),
            f"Vega by strike / spot{self.flag}": _table(self.vega_rows("moneyness")),
            f"Profit{horizon}, by move in spot and volatility{self.flag}": _table(self.ladder_rows()),
            f"Exercise and assignment before the next trading day{self.flag}": _table(self.exercise_rows())
            or "None.",
            "Notes on positions": _lines(self.remarks("note")),
        }
        text = "\n\n".join(f"{title}\n{body}".strip("\n") for title, body in parts.items() if body)
        return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)

    def to_json(self) -> str:
        book, ladder = self.book, self.ladder
        document = {
            "date": book.date and book.date.isoformat(),
            "currency": book.currency or None,
            "complete": self.complete,
            "sticky": self.sticky,
            "cash": book.cash,
            "total": _records(self.total.to_frame().T.infer_objects(), keeps_index=False)[0],
            **{f"by_{by}": _records(frame) for by, frame in self.netted.items()},
            "ladder": {
                "spot": ladder.index.tolist(),
                "volatility": ladder.columns.tolist(),
                "days": self.days,
                "profit": ladder.to_numpy().tolist(),
                **ladder.attrs,
            },
            "tail": self.tail and self.tail._asdict(),
            "exercises": _records(self.exercises),
            "positions": _records(self.positions),
            "unvalued": _records(self.positions.loc[self.positions["status"] != OK, book.unvalued.columns]),
            "notes": book.notes,
            "warnings": self.warnings,
        }
        return json.dumps(json.loads(json.dumps(document), parse_constant=lambda _: None), indent=1) + "\n"


def money(amount: float, blank: str = "n/a") -> str:
    return blank if np.isnan(amount) else f"{round(amount, 2) + 0.0:,.2f}"


def _label(key: Any) -> str:
    return (
        f"{key:%Y-%m-%d}"
        if isinstance(key, pd.Timestamp)
        else f"{key:.4g}"
        if isinstance(key, float)
        else str(key)
    )


def _described(rows: pd.DataFrame) -> pd.DataFrame:
    def words(underlying: str, expiry: Any, strike: float, kind: str) -> str:
        terms = [
            underlying,
            "" if pd.isna(expiry) else _label(expiry),
            "" if np.isnan(strike) else f"{strike:g}",
            kind,
        ]
        return " ".join(filter(None, terms))

    names = list(map(words, rows["underlying"], rows["expiry"], rows["strike"], rows["kind"]))
    return pd.DataFrame({"position": names, "quantity": [f"{x:,.10g}" for x in rows["quantity"]]}, rows.index)


def _table(rows: pd.DataFrame) -> str:
    if rows.empty:
        return ""
    cells = [[str(name).replace("_", " "), *values] for name, values in rows.items()]
    columns = [
        [(str.ljust if i == 0 else str.rjust)(x, max(map(len, c))) for x in c] for i, c in enumerate(cells)
    ]
    return "\n".join("  ".join(line).rstrip() for line in zip(*columns, strict=True))


def _lines(texts: list[str]) -> str:
    rest = [f"and {len(texts) - _MOST_LISTED} more; --json lists all"] if len(texts) > _MOST_LISTED else []
    return "\n".join(texts[:_MOST_LISTED] + rest)


def _records(frame: pd.DataFrame, *, keeps_index: bool = True) -> list[dict[str, Any]]:
    def plain(value: Any) -> Any:
        return None if pd.isna(value) else _label(value) if isinstance(value, pd.Timestamp) else value

    rows = frame.reset_index(drop=not keeps_index).to_dict("records")
    return [{str(name): plain(value) for name, value in row.items()} for row in rows]
