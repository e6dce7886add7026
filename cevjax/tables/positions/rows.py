"""What one line of a table of positions is: a position, cash, a total, or a heading."""

import datetime as dt
import re
from dataclasses import dataclass
from math import isnan, nan

from cevjax.tables.cells import EXERCISES, KINDS
from cevjax.tables.dates import DAYS_PER_YEAR, Calendar, readings
from cevjax.tables.numbers import parse_number, parse_tenor
from cevjax.tables.positions.instruments import Instrument, future_in, is_ticker, parse_instrument
from cevjax.tables.positions.sections import Line, Section
from cevjax.tables.underlyings import market_of
from cevjax.tables.vocabulary import FRACTIONS, is_in_percent, words_of

OPTIONS = ("put", "call")
# The first that matches a cell decides.
_CLASSES = {
    "option on a future": r"\bfop\b|fut.*opt|opt.*fut",
    "option": r"\bopt|\bocc\b",
    "cash": r"cash|money market|sweep",
    "future": r"\bfut",
    "share": r"stock|\bstk\b|share|equit|\betf|\betn|fund|\badr\b|reit|underlying|common|^(s|eq|cs)$",
    "other": r"bond|fixed income|bill|\bcds?\b|warrant|\bwar\b|crypto|forex|\bfx\b|\bcfd|swap|\bbag\b",
}
_SIDES = dict.fromkeys(["long", "buy", "bought", "bot", "l", "b"], 1)
_SIDES |= dict.fromkeys(["short", "sell", "sold", "sld", "written", "s"], -1)
_TOTAL = re.compile(r"(?i)\b(sub-?)?totals?\b|^(sum|summe|gesamt)\b")
_ONLY_TOTAL = re.compile(r"(?i)((grand|account|overall|portfolio) |sub-?)?totals?:?|summe|gesamt")
_BOND_CODE = re.compile(r"\d{3}[0-9A-Z]{5}\d")  # a CUSIP in the ticker's place
_CASH = re.compile(r"(?i)\bcash\b|money market|\b(sweep|deposit)\b|^pending activity|^[A-Z]+\*\*$")
_CURRENCIES = "USD EUR GBP CHF JPY CAD AUD NZD HKD SGD INR SEK NOK DKK CNH MXN"
_SIGNS = {"€": "EUR", "£": "GBP", "¥": "JPY", "₹": "INR", "C$": "CAD", "CA$": "CAD", "A$": "AUD"}
_SIGNS |= {"HK$": "HKD", "US$": "USD", "$": "USD"} | {code: code for code in _CURRENCIES.split()}
_LARGEST_BARE = {"rate": 0.3, "dividend_yield": 0.3, "sigma": 3.0}
_UNKNOWN_SYMBOL = "cannot read the symbol; give the columns underlying, kind, strike and expiry"


@dataclass
class Entry:
    """A line's facts. `kind` is put, call, share, future, cash, total, lot or heading; or blank."""

    line: int
    kind: str = ""
    name: str = ""
    underlying: str = ""
    strike: float = nan
    expiry: dt.date | None = None
    maturity: float = nan
    exercise: str = ""
    quantity: float = nan
    multiplier: float = nan
    price: float = nan
    value: float = nan
    currency: str = ""
    market: str = ""
    spot: float = nan
    sigma: float = nan
    rate: float = nan
    dividend_yield: float = nan
    dividends: str = ""
    is_lot: bool = False
    fault: str = ""


class Row:
    """A line's cells by role. It keeps the first fault that reading them meets."""

    def __init__(self, section: Section, line: Line, marks: dict[int, str], calendar: Calendar) -> None:
        self._section, self._cells, self._marks, self._calendar = section, line.cells, marks, calendar
        self.entry = Entry(line.number)
        self._names = self.texts("symbol") + self.texts("description")

    def _filled(self, role: str) -> list[int]:
        return [place for place in self._section.columns.get(role, ()) if self._cells[place]]

    def texts(self, role: str) -> list[str]:
        return [self._cells[place] for place in self._filled(role)]

    def text(self, role: str) -> str:
        return next(iter(self.texts(role)), "")

    def fault(self, reason: str) -> None:
        self.entry.fault = self.entry.fault or reason

    def number(self, role: str, *, is_checked: bool = True) -> float:
        """The role's best number. Text in its place faults the row, if `is_checked`."""
        for place in self._filled(role)[:1]:
            text = re.sub(r"(?i)^c(?=\d)| ?\b(long|short)\b ?|\*+$", "", self._cells[place])
            if role in FRACTIONS and is_in_percent(self._section.header[place]):
                text = text.removesuffix("%") + "%"
            value = parse_number(text, self._marks[place], percent=role in FRACTIONS)
            if role in ("maturity", "days") and isnan(value):
                value = parse_tenor(text) * (DAYS_PER_YEAR if role == "days" else 1)
            if abs(value) > _LARGEST_BARE.get(role, float("inf")) and not text.endswith("%"):
                self.fault(f"{role} is {text}; write {text}% or {value / 100:g}")
            elif abs(value) < 1e15:
                return value
            elif is_checked:
                self.fault(f"{role} is {self._cells[place][:40]!r}; expected a number")
        return nan

    def read(self, heading: str) -> Entry:
        """`heading` is the ticker above the line, for a line that names none."""
        entry, contract, category = self.entry, self._contract(), self._category()
        ticker = next((text.upper() for text in self.texts("symbol") if is_ticker(text)), "")
        ticker = "" if parse_instrument(ticker).kind else ticker
        stated = self.text("underlying").upper()
        entry.name, entry.currency = " ".join(next(iter(self._names), stated).split())[:60], self._currency()
        entry.quantity, entry.price = self._quantity(), self._price()
        entry.value = self.number("value", is_checked=False)
        entry.is_lot = self.text("detail").lower() in ("lot", "lots", "tax lot")
        is_option = contract.kind or not isnan(contract.strike) or category.startswith("option")
        if other := self._other_than_position(ticker or stated, contract, category, bool(is_option)):
            entry.kind, entry.underlying = other, ticker or stated
            return entry
        if any(self._cells[self._section.width :]):
            entry.fault = "the row has more cells than the header"
        if isnan(entry.quantity):
            self.fault("the quantity is missing")
        future = future_in(self.text("symbol"))
        entry.underlying = future or stated or ticker or contract.root or heading
        if "future" in category and entry.underlying and not entry.underlying.startswith("/"):
            entry.underlying = f"/{entry.underlying}"
        if is_option:
            self._read_option(contract)
        elif category == "other" or (not category and _BOND_CODE.fullmatch(ticker)):
            self.fault("only shares, futures, puts and calls are valued")
        elif not (ticker or stated or future) and (
            not heading or isnan(entry.price) or _reads_as_contract(entry.name)
        ):
            entry.underlying = ""
            self.fault("it has no ticker or option symbol that can be read")
        elif (word := self._unknown_kind()) or any(map(_reads_as_contract, self.texts("symbol"))):
            self.fault(f"kind is {word!r}; expected put, call, share or future" if word else _UNKNOWN_SYMBOL)
        else:
            entry.kind = "future" if entry.underlying.startswith("/") else "share"
        if not entry.underlying:
            self.fault("the underlying is missing")
        self._read_market(contract)
        return entry

    def _other_than_position(self, ticker: str, contract: Instrument, category: str, is_option: bool) -> str:
        """The word "total", "cash", "lot", "heading" or "remark"; or blank for a position, good or bad."""
        entry, labels = self.entry, list(filter(None, self._cells))
        is_priced = not isnan(entry.quantity + entry.price) and bool(ticker or self._names)
        if not contract.kind and any(map(_ONLY_TOTAL.fullmatch, labels)):
            return "total"
        if not isnan(contract.strike) or contract.kind:
            return ""
        if not is_priced and any(map(_TOTAL.search, labels)) and not (ticker and self.text("description")):
            return "total"
        currency = next((label for label in labels[:1] if label in _CURRENCIES.split()), "")
        is_cash = category == "cash" or currency or any(map(_CASH.search, labels[:1] + self._names))
        is_cash_fund = entry.price == 1 and (is_cash or ticker.endswith("XX"))
        is_balance = isnan(entry.quantity) or ticker in ("", "CASH", *_CURRENCIES.split())
        if is_cash_fund or self._says_cash() or (is_cash and is_balance and not is_priced):
            entry.value, entry.currency = self._balance(labels), currency or entry.currency
            return "cash"
        if self._names and readings(self._names[0]) and not re.search("[A-Za-z]{4}", self._names[0]):
            return "lot"  # under its position, with the day of the purchase in the symbol's place
        if self.text("quantity") or is_option or category or (ticker and not isnan(entry.price)):
            # A summary's amount of money may fall under the quantities.
            has_count = not isnan(entry.quantity) and not re.search("[$€£]", self.text("quantity"))
            return "" if len(labels) > 1 and (has_count or self._is_named()) else "remark"
        return "heading" if ticker else "remark"

    def _balance(self, cells: list[str]) -> float:
        """The market value, or else the line's only number, or else its quantity."""
        marks = (self._marks[0], *".,")
        amounts = next(
            filter(None, ([x for c in cells if not isnan(x := parse_number(c, m))] for m in marks)), []
        )
        if isnan(self.entry.value):
            return amounts[0] if len(amounts) == 1 else self.entry.quantity
        return self.entry.value

    def _is_named(self) -> bool:
        """Whether the row names something that could be held, unlike a footnote or a line of a summary."""
        names = [*self.texts("symbol"), self.text("underlying")]
        return any(is_ticker(name) or _reads_as_contract(name) for name in names)

    def _says_cash(self) -> bool:
        """Whether a column of kinds says so. Under a bare "Type", cash is a kind of account."""
        places = [place for place in self._filled("kind") if _CASH.search(self._cells[place])]
        return any(words_of(self._section.header[place]) != ["type"] for place in places)

    def _category(self) -> str:
        words = [text.lower().replace("_", " ") for text in self.texts("kind")]
        return next((name for word in words for name, form in _CLASSES.items() if re.search(form, word)), "")

    def _unknown_kind(self) -> str:
        """What a column of puts and calls holds instead."""
        places = [p for p in self._filled("kind") if words_of(self._section.header[p]) == ["kind"]]
        return self._cells[places[0]][:40] if places and not self._category() else ""

    def _contract(self) -> Instrument:
        """The option by the row's own columns and by its names, which must agree."""
        named = [found for found in map(parse_instrument, self._names) if found.kind]
        if len(named) > 1 and named[0].strike == 1000 * named[1].strike:  # a symbol in thousandths
            named[0] = named[0]._replace(strike=named[1].strike)
        found = named[0] if named else Instrument()
        words = [words_of(text) for text in self.texts("kind") + self.texts("side")]
        kinds = (KINDS.get(word) for each in words for word in each if len(each) == 1 or len(word) > 2)
        kind = next(filter(None, kinds), found.kind)
        strike = self.number("strike", is_checked=bool(kind) and not named) or nan
        if (text := self.text("expiry")) and found.expiry:
            days = [stamp.date() for stamp in readings(text).values()]
            if days and all(abs((day - found.expiry).days) > 1 for day in days):
                self.fault(f"the symbol expires on {found.expiry}, but the expiry is {text[:40]}")
        elif text and kind:
            if (stamp := self._calendar.read(text)) is None:
                self.fault(f"expiry is {text[:40]!r}; expected a date")
            found = found._replace(expiry=stamp and stamp.date())
        if named and (kind != found.kind or abs(strike / found.strike - 1) > 1e-6):
            self.fault(f"the symbol is of a {found.strike:g} {found.kind}, but the columns say otherwise")
        return found._replace(kind=kind, strike=found.strike if named else strike)

    def _read_option(self, contract: Instrument) -> None:
        entry = self.entry
        entry.kind, entry.strike, entry.expiry = contract.kind, contract.strike, contract.expiry
        years, days = (self.number(role, is_checked=not entry.expiry) for role in ("maturity", "days"))
        entry.maturity = days / DAYS_PER_YEAR if isnan(years) else years
        entry.sigma = self.number("sigma", is_checked=False) if isnan(entry.price) else nan
        if style := self.text("exercise"):
            entry.exercise = EXERCISES.get(style.lower(), "")
            if entry.exercise not in ("american", "european"):
                self.fault(f"exercise is {style[:40]!r}; expected american or european")
        if not entry.kind:
            word = self._unknown_kind()
            self.fault(f"kind is {word!r}; expected put or call" if word else "cannot tell put from call")
        if not entry.strike > 0:
            self.fault("the strike is missing" if isnan(entry.strike) else "the strike is not positive")
        if not entry.expiry and isnan(entry.maturity):
            self.fault("the expiry is missing")
        if re.fullmatch(rf"{re.escape(entry.underlying)}\d", contract.root):
            self.fault(f"{contract.root} is an adjusted contract, whose deliverable the file does not give")

    def _read_market(self, contract: Instrument) -> None:
        entry = self.entry
        is_us = contract.size or entry.currency == "USD"
        entry.market = market_of(entry.underlying, contract.market if contract.root else None) or "us" * bool(
            is_us
        )
        entry.multiplier = self.number("multiplier")
        if isnan(entry.multiplier) and contract.size and not entry.underlying.startswith("/"):
            if not contract.size.isdigit():
                self.fault(f"the deliverable {contract.size} is not one number of shares")
            entry.multiplier = parse_number(contract.size)
        if entry.multiplier == 0 and entry.kind == "share":
            entry.multiplier = nan
        if entry.multiplier <= 0:
            self.fault("the multiplier is not positive")
        if entry.price < 0 and not entry.quantity < 0:
            self.fault("the price is negative")
        entry.price = abs(entry.price)  # Some brokers give a short position's mark its sign.
        entry.spot = self.number("spot", is_checked=False)
        entry.rate, entry.dividend_yield = self.number("rate"), self.number("dividend_yield")
        entry.dividends = self.text("dividends") if ":" in self.text("dividends") else ""

    def _quantity(self) -> float:
        quantity, short = self.number("quantity"), self.number("short_quantity")
        if not isnan(short):
            return (0.0 if isnan(quantity) else quantity) - abs(short)
        words = [word for text in self.texts("side") for word in words_of(text)[:1]]
        words += re.findall(
            r"(?<![a-z])(long|short)(?![a-z]| term)",
            " ".join([self.text("quantity"), *self.texts("kind")]).lower(),
        )
        side = next((_SIDES[word] for word in words if word in _SIDES), 0)
        for place in self._filled("side") if not side and quantity > 0 else ():
            is_plain = not {"type", "action"} & set(words_of(self._section.header[place]))
            if is_plain and self._cells[place].lower() not in KINDS:
                self.fault(f"side is {self._cells[place][:40]!r}; expected long or short")
        if side > 0 > quantity:
            self.fault("the side is long, but the quantity is negative")
        elif not side and quantity > 0 > self.number("value", is_checked=False) and self._contract().kind:
            self.fault("the quantity is positive, but the market value is negative")
        return -abs(quantity) if side < 0 else quantity

    def _price(self) -> float:
        """A mark; or else the mid of bid and ask, which is fresher than a last trade."""
        places = self._filled("price")
        if not places or re.search(r"(?i)last|clos|ltp", self._section.header[places[0]]):
            bid, ask = (self.number(side, is_checked=False) for side in ("bid", "ask"))
            if 0 <= bid <= ask > 0:
                return (bid + ask) / 2
        return self.number("price")

    def _currency(self) -> str:
        if stated := self.text("currency"):
            return _SIGNS.get(stated, stated.upper()[:10])
        signs = (re.sub(r"[-+()\d.,' ]", "", text) for text in (self.text("price"), self.text("value")))
        return next((_SIGNS[sign] for sign in signs if sign in _SIGNS), "")


def _reads_as_contract(text: str) -> bool:
    """Whether a name that could not be read is that of a derivative, and so must not pass for shares."""
    return bool(re.search(r"(?i)\d.*\b(put|call)\b|\b(put|call)\b.*\d|\d ?[PC]E?\b|\d[PC]\d", text))
