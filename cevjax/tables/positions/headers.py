"""What the headers of a table of positions mean."""

import re
from collections.abc import Mapping
from functools import lru_cache

from cevjax.tables.errors import TableError
from cevjax.tables.header import same_name
from cevjax.tables.numbers import is_number
from cevjax.tables.suitability import suits
from cevjax.tables.vocabulary import FRACTIONS, is_in_percent, meanings_of, words_of

# Each role's names, best first. A row takes the best column that it fills.
_NAMES = {
    "quantity": "quantity qty netquantity netqty signedquantity quantityheld currentquantity openquantity"
    " netposition position pos positionsize positionquantity contracts numberofcontracts numcontracts shares"
    " numberofshares noofshares sharesheld units holding size lots longquantity longqty anzahl stuck menge"
    " bestand quantite aantal cantidad quantita amount",
    "short_quantity": "shortquantity shortqty",
    "symbol": "symbol optionsymbol contractsymbol occsymbol occ osi localsymbol instrumentsymbol ticker"
    " tickersymbol symbolcusip symbolisin tradingsymbol securitysymbol financialinstrument instrument"
    " financialinstrumentdescription contract option security stock code optioncode",
    "description": "description securitydescription instrumentdescription symboldescription contractdesc"
    " contractdescription name securityname instrumentname investmentname investment product produkt"
    " bezeichnung",
    "kind": "kind putcall callput right optiontype putorcall callorput cp pc cpflag instrumentputcall"
    " assetclass assetcategory assettype securitytype sectype instrumenttype instrumentassettype producttype"
    " contracttype class category type",
    "side": "side longshort ls direction positionside positiontype buysell bs quantitydirection action",
    "price": "optionprice currentoptionprice optionmark"
    " mark markprice adjustedmarkprice mid midprice midpoint marketprice mktprice currentprice"
    " price lastprice last ltp closeprice closingprice close closing settlementprice settle"
    " shareprice unitprice kurs schlusskurs cours koers slotkoers",
    "value": "marketvalue mktval mktvalue currentvalue positionvalue markvalue value totalvalue netliq"
    " wert waarde",
    "multiplier": "multiplier mult contractmultiplier tradevaluemultiplier contractsize sharespercontract",
    "currency": "currency ccy curr currencycode currencyprimary instrumentcurrency wahrung devise",
    "detail": "datadiscriminator levelofdetail rowtype recordtype",
    "rate": "rate interestrate riskfreerate",
    "dividend_yield": "dividendyield divyield",
    "dividends": "dividends cashdividends",
    "sigma": "sigma impliedvolatility impliedvol implvol iv volatility",
    "date": "asof asofdate reportdate valuationdate positiondate statementdate quotedate businessdate"
    " cobdate date",
    "trade": "exectime timeplaced tradedate datetime transactiondate transactiontype activitydate rundate"
    " orderid ordertype proceeds commission commissions commfee poseffect exdate paydate",
}
# These are named as in a chain or a table of contracts.
_SHARED = ("strike", "expiry", "maturity", "days", "spot", "underlying", "exercise", "bid", "ask")
ROLES = (*(role for role in _NAMES if role != "trade"), *_SHARED)
_RANKS = {name: (role, rank) for role, names in _NAMES.items() for rank, name in enumerate(names.split())}
_UNITS = {"usd", "eur", "gbp", "chf", "cad", "aud", "jpy", "inr", "in", "pct", "percent"}


@lru_cache(maxsize=4096)
def _meanings(header: str) -> tuple[tuple[str, float], ...]:
    """The roles that a header may name, each with its rank. "Qty (Quantity)" is read in either part."""
    for part in (header, *re.split(r"[()]", header)[:2]) if len(header) < 80 else ():
        if found := _RANKS.get("".join(word for word in words_of(part) if word not in _UNITS)):
            is_serial = "#" in header and found[0] != "quantity"  # "Security #" is the broker's own
            return () if is_serial or (is_in_percent(header) and found[0] not in FRACTIONS) else (found,)
    return tuple((m.role, m.rank) for m in meanings_of(header) if m.role in _SHARED and not m.side)


def named_roles(row: list[str], chosen: Mapping[str, str]) -> set[str]:
    """The roles that a row would name as a header: none if it holds a number."""
    if any(cell[-1:].isdigit() and is_number(cell) for cell in row):
        return set()
    roles = {role for role, header in chosen.items() if any(same_name(header, cell) for cell in row)}
    return roles | {role for cell in row if cell for role, _ in _meanings(cell)}


def names_positions(roles: set[str]) -> bool:
    """Whether the roles say what is held, and how much."""
    return "quantity" in roles and bool(roles & {"symbol", "description", "underlying", "strike"})


def assign_roles(header: list[str], rows: list[list[str]], chosen: Mapping[str, str]) -> dict[str, list[int]]:
    """The columns of each role, best first. `chosen` has the user's own, by header or as "#3"."""
    mapped = {role: _places(header, name) for role, name in chosen.items()}
    ranked = []
    for place, name in enumerate(header):
        meanings = _meanings(name) if name and not any(place in places for places in mapped.values()) else ()
        sample = [row[place] for row in rows[:200] if row[place]] if meanings else []
        suited = [m for m in meanings if _suits(m[0], name, sample)]
        # A strike that cannot be read must fault its row, not turn an option into shares.
        suited += [m for m in meanings if m[0] in ("strike", "expiry", "underlying") and m[1] < 3]
        ranked += [(rank, place, role) for role, rank in suited[:1]]
    columns: dict[str, list[int]] = {}
    for _, place, role in sorted(ranked):
        columns.setdefault(role, []).append(place)
    for role in ("quantity", "price", "strike", "expiry"):
        first, *others = columns.get(role) or [0]
        for other in others if role not in chosen else ():
            if same_name(header[first], header[other]) and any(row[first] != row[other] for row in rows):
                raise TableError(
                    f"columns #{first + 1} and #{other + 1} could each be the {role}; "
                    f"choose with --column '{role}=#{first + 1}'"
                )
    if "quantity" in columns:  # A worse name, such as "amount", is then something else.
        columns["quantity"] = columns["quantity"][:1]
    if mapped.get("price"):
        columns.pop("bid", None)
    return columns | {role: places for role, places in mapped.items() if places}


def _suits(role: str, header: str, sample: list[str]) -> bool:
    if role in ("rate", "dividend_yield"):  # A broker's bare 0.25 may be a percentage.
        return header.islower() or "%" in header + "".join(sample)
    if role == "underlying":
        return not any(map(is_number, sample[:1]))
    return role not in _SHARED or suits(role, header, sample)


def _places(header: list[str], name: str) -> list[int]:
    if re.fullmatch(r"#[1-9]\d*", name) and int(name[1:]) <= len(header):
        return [int(name[1:]) - 1]
    return [place for place, cell in enumerate(header) if same_name(cell, name)]
