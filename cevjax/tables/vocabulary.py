"""What column headers mean. To support another spelling, add it here."""

import re
from functools import lru_cache
from itertools import permutations, product
from typing import NamedTuple

from cevjax.tables.cells import KINDS, tidy_text, without_accents


def _pairs(firsts: str, seconds: str) -> str:
    return "".join(f" {first}{second}" for first, second in product(firsts.split(), seconds.split()))


_UNDERLYING = "underlying underlyingasset underlyingstock stock share index equity spot"
_LEVEL = (
    "price spotprice last lastprice lasttradeprice ltp value level mid midprice mark markprice currentprice"
    " marketprice regularmarketprice close closeprice closingprice settle settleprice settlementprice quote"
)
_OCCASION = (
    "quote asof snapshot snap effective valuation evaluation pricing price observation obs data market"
    " regularmarket business biz trading session report run current reference ref calc calculation eod"
    " download downloaded fetch fetched retrieval retrieved collection collected capture captured scrape"
    " scraped extraction extract query request pull file"
)
# Each role's names, best first, in lower case and without separators or the words in _FILLERS.
# A name after "|" is also used for other things, so it counts only if the cells suit the role.
# A name under several roles takes the first one that its cells suit.
_NAMES = {
    "kind": "kind callput putcall cpflag pcflag callorput putorcall callputflag putcallflag putcallind right"
    " optntp | type typ cp pc side flag class cat category tipo art payoff iscall isput",
    "strike": "strike strikeprice strikes exerciseprice strikepr strkpric strk basispreis ausubungspreis"
    " prixdexercice preciodeejercicio precioejercicio | k x exercise",
    "expiry": "expiry expiration expirydate expirationdate expiredate expirdate expdate exdate maturitydate"
    " expirydt expiredt xprydt expires expire expiryday expirationday expirationtimestamp expirytimestamp"
    " expirationtime expirytime expireunix verfall verfallstag verfallsdatum falligkeit echeance vencimiento"
    " scadenza | exp maturity expirygroup lasttradingday lasttradedateorcontractmonth",
    "maturity": "maturity maturityyears years tyears yte yearstoexpiry yearstoexpiration yearstomaturity"
    " timetomaturity timetoexpiry timetoexpiration timetomaturityyears timetoexpiryyears ttmyears"
    " expiryyears tenoryears termyears yearfraction | t tau ttm tte tenor term expiry expiration",
    "days": "days dte dtm daystoexpiry daystoexpiration daystoexpire daystoexp daystomaturity tdays"
    " maturitydays expirydays timetomaturitydays timetoexpirydays ttmdays tenordays termdays daysleft",
    "bid": "bid bidprice bid1545 bideod closebid bidclose closingbid lastbid lastbidprice bid1 bidprice1"
    " bid1price bid00 geld geldkurs | buy buyprice buyprice1 bp achat compra denaro",
    "ask": "ask askprice offer offerprice ask1545 askeod closeask askclose closingask lastask lastaskprice"
    " ask1 askprice1 ask1price ask00 brief briefkurs | sell sellprice sellprice1 ap vente venta lettera",
    "price": "price marketprice | mid midprice midpoint mark markprice meanprice premium quote settlement"
    " settlementprice settle settleprice settlepr sttlmpric dailysettlementprice dailysettlemprice dsettle"
    " dailysettle dailysettlement settl settlprice sett settprice officialclose close"
    " closeprice closingprice clspric dayclose last lastprice lastsale lasttradeprice lasttradedprice ltp"
    " latest currentprice prix preis precio prezzo",
    "symbol": "| symbol occ occsymbol osi osikey osisymbol id instrumentname instrument localsymbol ticker"
    " instid name code root series security displaysymbol description",
    "spot": "spot spotprice estimateddeliveryprice"
    " underlyingprice underlyinglast underlyinglastprice activeunderlyingprice"
    " activeunderlyingprice1545 underlyingspot stockprice stk stkprice underlyingassetprice underlyingvalue"
    " underlyingclose underlyingmid underprice undprice undl undlprice undrlygpric ulprice stockpriceclose"
    " stockclose stocklast shareprice assetprice indexprice indexlevel | s s0 underlying stock unadjusted"
    " unadjustedclose unadjustedstockprice adjustedclose adjustedstockcloseprice"
    + _pairs(_UNDERLYING, _LEVEL)
    + " currentspot currentstockprice currentunderlyingprice",
    "underlying": "| underlying underlyingsymbol underlyingticker chainsymbol"
    " underlyingassetticker undlticker ticker"
    " actsymbol stocksymbol tckrsymb symbol stock asset basecurrency secid code asxcode"
    + _pairs(_UNDERLYING, "symbol ticker code name"),
    "root": "| root rootsymbol tradingclass",
    "spot_bid": "underlyingbid underlyingbidprice underlyingbid1545 underlyingbideod stockbid",
    "spot_ask": "underlyingask underlyingaskprice underlyingask1545 underlyingaskeod stockask",
    "date": "quotedatetime quotereadtime quotedate date datadate asof asofdate valuationdate pricingdate"
    " snapshotdate datum fecha today valuationdatetime valuationtime asofdatetime asoftime datetime"
    " | snapshot snapshottime snapshottimestamp quotetime quotetimestamp quoteunixtime quotetimeinlong"
    " biddate bidtimestamp bidtime dataasof dateasof pricesasof quotesasof"
    " tradedate traddt tradingdate businessdate pricedate valuedate downloaddate"
    + _pairs(_OCCASION, "datetime timestamp date day time at on")
    + " latestquotet timestamp creationtimestamp updated updatedat lastupdated lastupdate updatetime tsevent"
    " created createdat underlyingquotetime underlyingregularmarkettime underlyingtimestamp underlyingdate"
    " tdate ts time",
    "time": "| time quotetime timeofday timestamp msofday" + _pairs(_OCCASION, "time"),
    "expiry_time": "| expirytime expirationtime exptime",
    "last_trade": "| lasttradedate lasttradetime lasttrade lasttradedatetime lasttradedateedt"
    " lasttradedateest tradetime tradetimeinlong tradetimestamp lasttradetimestamp latesttradetimestamp"
    " latesttradetime latesttradet lasttradedat time",
    "multiplier": "| multiplier contractsize sharespercontract contractmultiplier",
    "adjusted": "| nonstandard isnonstandard ssflag adjusted adjustedflag isadjusted mini ismini"
    " versionnumber",
    "settlement": "| amsettlement amsettled amsetflag settlementtype settlementstyle settlement",
    "moneyness": "| moneyness",
    "exercise": "exercise exercisestyle exercisetype | style type",
    "rate": "rate interestrate riskfreerate riskfree zerorate | r rf ir interest",
    "dividend_yield": "dividendyield divyield divyld dividendrate divrate | q yield",
    "sigma": "sigma \u03c3 | volatility vol impliedsigma",
    "implied_volatility": "| impliedvolatility impliedvol implvolatility implvol impvol iv ivol midiv"
    " ivmid markiv midvolatility midvol midimpliedvolatility smvvol impliedsigma volatility sigma \u03c3 vol",
    "bid_volatility": "| bidvolatility bidiv ivbid bidvol bidimpliedvolatility",
    "ask_volatility": "| askvolatility askiv ivask askvol askimpliedvolatility",
    "alpha": "alpha \u03b1",
    "reference_spot": "referencespot refspot sref",
    "dividends": "dividends cashdividends",
    "exercise_times": "exercisetimes exercisedates exerciseschedule bermudandates bermudantimes",
}
_FILLERS = {"option", "options", "opt", "contract", "best", "details", "px", "in", "of", "the", "per", "top"}
_SYNONYMS = dict.fromkeys(["und", "undl", "undly", "undrlyg", "underlier", "underlyer", "ul"], "underlying")
_SYNONYMS |= {"yr": "years", "yrs": "years", "prc": "price", "pric": "price", "dt": "date", "sym": "symbol"}
_LONGEST_REORDERED = 4  # words
_UNITS = {"usd", "eur", "gbp", "chf", "inr", "jpy", "pct", "percent", "annual", "annualized", "utc", "et"}
_SIDES = {word: kind for word, kind in KINDS.items() if word not in ("ca", "pa")}


class Meaning(NamedTuple):
    """One way to understand a header. A lower rank is a better name for the role."""

    role: str
    rank: float
    is_certain: bool
    side: str = ""  # "call" or "put", if the header names one


def _index_names() -> dict[str, list[Meaning]]:
    index: dict[str, list[Meaning]] = {}
    for role, names in _NAMES.items():
        certain, _, doubtful = (part.split() for part in names.partition("|"))
        for rank, name in enumerate(dict.fromkeys(certain + doubtful)):
            index.setdefault(name, []).append(Meaning(role, rank, name in certain))
    return index


_MEANINGS = _index_names()


def words_of(header: str) -> list[str]:
    """The lower-case words of a header in any naming style."""
    text = without_accents(tidy_text(header))
    # pandas numbers repeated headers, and a merge adds _x and _y.
    text = re.sub(r"(?<=\w)(\.\d|_[xy])$", "", text)
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text).lower())


def is_in_percent(header: str) -> bool:
    """Whether the header says that its numbers are percentages."""
    return "%" in header or bool({"pct", "percent"} & set(words_of(header)))


def _look_up(words: list[str]) -> list[Meaning]:
    for spelt in (words, [_SYNONYMS.get(word, word) for word in words]):
        whole = "".join(spelt)
        spellings = (
            whole,
            "".join(word for word in spelt if word not in _UNITS),
            "".join(word for word in spelt if word not in _UNITS | _FILLERS),
            # Run together, as in OPTIONTYPE, a filler is a prefix and not a word. CONTRACTS has none.
            re.sub("^(option|contract|best|opt)(?=..)|px$", "", whole),
            re.sub("^(lastquote|latestquote|quote)(?=..)", "", whole),
        )
        if found := next((_MEANINGS[spelling] for spelling in spellings if spelling in _MEANINGS), None):
            return found
    return _look_up_reordered(spelt)


def _look_up_reordered(words: list[str]) -> list[Meaning]:
    """ "Price of Underlying" is "underlying price", though a slightly worse name for it."""
    words = ["price" if word == "px" else word for word in words if word not in _UNITS | _FILLERS - {"px"}]
    orders = permutations(words) if len(words) <= _LONGEST_REORDERED else ()
    names = (name for order in orders if len(name := "".join(order)) > 2 * len(words) and name in _MEANINGS)
    return [meaning._replace(rank=meaning.rank + 0.5) for meaning in _MEANINGS.get(next(names, ""), [])]


@lru_cache(maxsize=4096)
def meanings_of(header: str) -> tuple[Meaning, ...]:
    """Everything that a header may mean."""
    words = words_of(header) if len(header) < 80 else []
    found = _look_up(words) or (_look_up(["symbol"]) if words in (["option"], ["contract"]) else [])
    if found or not words:
        return tuple(m for m in found if not is_in_percent(header) or m.role in FRACTIONS)
    splits = [(word, words[:i] + words[i + 1 :]) for i, word in enumerate(words)]
    splits += [(side, ["".join(words)[len(side) :]]) for side in _SIDES if words[0].startswith(side)]
    for word, rest in splits:
        if word in _SIDES and (len(word) > 2 or any(rest)) and not is_in_percent(header):
            # A column headed only "Calls" holds their symbols or their prices.
            found = (
                _look_up(rest) if any(rest) else [Meaning("symbol", 99, False), Meaning("price", 99, False)]
            )
            if found := [m for m in found if word in words or m.role in ("bid", "ask", "price")]:
                return tuple(meaning._replace(side=_SIDES[word]) for meaning in found)
    return ()


FRACTIONS = (
    "rate",
    "dividend_yield",
    "sigma",
    "moneyness",
    "implied_volatility",
    "bid_volatility",
    "ask_volatility",
)
