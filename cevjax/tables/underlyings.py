"""What tickers and symbols tell: whose option it is, how it is exercised, and when it trades."""

import datetime as dt
import re
from collections.abc import Collection

import pandas as pd

from cevjax.core.calendars import DAILY, NYSE, WEEKDAYS, TradingCalendar
from cevjax.tables.cells import EXERCISES, map_distinct, read_words

COIN_EXPIRY_TIME = dt.time(8, tzinfo=dt.UTC)
MORNING_ROOTS = ("SPX", "NDX", "RUT", "DJX")
# From the opening, at which the options of those roots settle, to the close.
TRADING_HOURS = dt.timedelta(hours=6.5)
# Other names of an index, and the roots under which its weekly or evening-settled options trade.
_SAME_INDEX = dict.fromkeys(["SPXW", "SPXQ", "SPXPM", "GSPC"], "SPX")
_SAME_INDEX |= {"NDXP": "NDX", "RUTW": "RUT", "VIXW": "VIX", "DJXW": "DJX"}
_US_INDEXES = "SPX XSP NANOS SPESG NDX XND NQX RUT MRUT RUI RLG RLV DJX XEO VIX MXEA MXEF CBTX MBTX"
_OTHER_INDEXES = (
    "SX5E OESX STOXX50E ODAX GDAXI OSMI N225 NK225 HSCEI KOSPI200 NIFTY BANKNIFTY FINNIFTY MIDCPNIFTY SENSEX"
    " BANKEX"
)
# In a US symbol, so short a name is a share's or a fund's.
_INDEXES_UNLESS_US = "DAX SMI CAC AEX UKX FTSE NKY HSI TXO XJO"
# Only for a file without symbols, where nothing else tells.
_COINS = r"(BTC|ETH|SOL|XRP|BNB|DOGE)([-_/]?USD[CT]?)?|[A-Z0-9]+[-_/]?USD[CT]"


def bare(text: str) -> str:
    """A ticker without a vendor's marks, as in ^SPX, I:SPX, $SPX.X or SPX Index."""
    return re.sub(r"^I:|\.X$|\.US$|( [A-Z]{2})? (EQUITY|INDEX)$", "", text.upper()).strip("^$._")


def ticker(text: str) -> str:
    """The underlying that a root or a ticker stands for: SPX for SPXW."""
    return _SAME_INDEX.get(bare(text), bare(text))


def ticker_key(text: str) -> str:
    """Equal for the spellings of one ticker, such as BRK.B, BRK/B and BRKB, or BTC and BTC-USD."""
    return re.sub(r"[-_/]USD[CT]?$|(?<=..)USD[CT]$|[-./_ ]", "", ticker(text))


def are_series_codes(texts: Collection[str]) -> bool:
    """Whether these are the ASX's codes: three characters for the underlying, and the rest for the series."""
    codes = set(texts) - {""}
    return (
        all(re.fullmatch(r"[A-Z0-9]{5,6}", code) for code in codes)
        and 3 * len({code[:3] for code in codes}) <= len(codes)
        and 2 * sum(not code[3:].isdigit() for code in codes) > len(codes)
    )


def tickers(texts: pd.Series) -> pd.Series:
    """`ticker` for a column."""
    return map_distinct(texts.str[:3] if are_series_codes(texts.unique()) else texts, ticker, "str")


def unadjusted(names: pd.Series, known: Collection[str]) -> pd.Series:
    """XYZ for XYZ1, XYZ7 or 2XYZ, provided that XYZ is known: some tickers do end in a digit."""

    def plain(name: str) -> str:
        stem = re.sub(r"^\d(?=[A-Z.]+$)|(?<=[A-Z.])\d$", "", name)
        return stem if stem in known else name

    return map_distinct(names, plain, "str")


def market_of(name: str, by_symbol: str | None) -> str:
    """As `Symbol.market`, which is `by_symbol`, or None for a contract without a symbol."""
    if by_symbol is None and re.fullmatch(_COINS, ticker(name)):
        return "coin"
    return by_symbol or ("us" if ticker(name) in _US_INDEXES.split() else "")


def is_european(name: str, market: str) -> bool:
    """Whether the underlying is a coin, or an index whose options are European."""
    indexes = f"{_US_INDEXES} {_OTHER_INDEXES} {'' if market == 'us' else _INDEXES_UNLESS_US}"
    return market == "coin" or ticker(name) in indexes.split()


def usual_calendar(market: str) -> TradingCalendar:
    return {"us": NYSE, "coin": DAILY}.get(market, WEEKDAYS)


def styles_in_kinds(kinds: pd.Series, markets: pd.Series) -> pd.Series:
    """The style in the second letter of CE or PA, or blank. Beside a US symbol, CE only means a call."""
    letters = map_distinct(kinds, lambda text: text[1] if re.fullmatch(r"(?i)[cp][ae]", text) else "", "str")
    return read_words(letters.mask(markets == "us", ""), EXERCISES)
