"""The same market in the layouts that vendors and people use."""

import pandas as pd
import pytest

import cevjax
from tests.tables.market import DATE, EXPIRIES, SPOT, assert_is_market, long_rows, quotes, read, wide_rows

FRONT = EXPIRIES[:1]
UNIX_DATE = 1704312000

LONG = {
    "symbols and last trades": (
        "contractSymbol,lastTradeDate,strike,lastPrice,bid,ask,contractSize",
        "{occ},{d} 15:59:01+00:00,{k},1.0,{bid},{ask},REGULAR",
    ),
    "milliseconds": (
        "putCall,symbol,bid,ask,last,bidSize,quoteTimeInLong,strikePrice,expirationDate,daysToExpiration,"
        "multiplier,nonStandard,underlyingPrice",
        f"{{kind}},XYZ_{{e:%m%d%y}}{{cp}}{{k:g}},{{bid}},{{ask}},1,7,{UNIX_DATE}000,{{k}},{{unix}}000,{{days}},"
        "100.0,False,{s}",
    ),
    "spaced symbol": ("Symbol,Bid,Ask,Date", "XYZ {e:%m/%d/%Y} {k:.2f} {cp},{bid},{ask},{d}"),
    "dashed symbol": ("Symbol,Bid,Ask,As of", "-XYZ{e:%y%m%d}{cp}{k:g},{bid},{ask},{d}"),
    "padded symbol": (
        "optionType,strikePrice,symbol,bid,ask,osiKey,adjustedFlag,timeStamp",
        f"{{kind}},{{k}},XYZ,{{bid}},{{ask}},XYZ---{{e:%y%m%d}}{{cp}}{{milli:08d}},False,{UNIX_DATE}",
    ),
    "two type columns": (
        "symbol,type,bid,ask,underlying,strike,trade_date,bid_date,contract_size,expiration_date,option_type",
        f"{{occ}},option,{{bid}},{{ask}},XYZ,{{k}},{{days}},{UNIX_DATE}000,100,{{e}},{{kind}}",
    ),
    "flattened JSON": (
        "day.close,details.contract_type,details.expiration_date,details.strike_price,details.ticker,"
        "last_quote.ask,last_quote.bid,last_quote.last_updated,underlying_asset.price,underlying_asset.ticker",
        f"1,{{kind}},{{e}},{{k}},O:{{occ}},{{ask}},{{bid}},{UNIX_DATE}000000000,{{s}},XYZ",
    ),
    "ask before bid": (
        "symbol,date,stock_price_close,option_symbol,expiration,strike,call/put,style,ask,bid,mean_price",
        "XYZ,{d:%m/%d/%Y},{s},{occ},{e:%m/%d/%Y},{k},{cp},A,{ask},{bid},1",
    ),
    "terminal fields": (
        "Security,PX_BID,PX_ASK,OPT_UNDL_PX,DATE",
        "XYZ US {e:%m/%d/%y} {cp}{k:g} Equity,{bid},{ask},{s},{d}",
    ),
    "unix seconds": (
        "underlying,expiration,side,strike,dte,updated,bid,mid,ask,underlyingPrice",
        f"XYZ,{{unix}},{{kind}},{{k}},{{days}},{UNIX_DATE},{{bid}},{{mid}},{{ask}},{{s}}",
    ),
    "thousandths": (
        "root,expiration,strike,right,ms_of_day,bid_size,bid,ask_size,ask,date",
        "XYZ,{e:%Y%m%d},{milli},{cp},57600000,3,{bid},4,{ask},{d:%Y%m%d}",
    ),
    "capitals": (
        "UNDERLYINGSYMBOL,UNDERLYINGPRICE,OPTIONTYPE,EXPIRATION,DATADATE,STRIKE,BID,ASK",
        "XYZ,{s},{kind},{e:%m/%d/%Y},{d:%m/%d/%Y},{k},{bid},{ask}",
    ),
    "no spot": (
        "date,act_symbol,expiration,strike,call_put,bid,ask,vol",
        "{d},XYZ,{e},{k},{kind},{bid},{ask},0.3",
    ),
    "settlement prices": (
        "INSTRUMENT,SYMBOL,EXPIRY_DT,STRIKE_PR,OPTION_TYP,OPEN,CLOSE,SETTLE_PR,TIMESTAMP,",
        "OPTSTK,XYZ,{e:%d-%b-%Y},{k},{cp}E,1,1,{mid},{d:%d-%b-%Y},",
    ),
    "symbols in an unknown form": (
        "symbol,type,strike,dte,ltp",
        "XYZ{e:%y%b}{k:g}{cp}E,{cp}E,{k},{days},{mid}",
    ),
    "previous close": ("type,strike,dte,p_close,close", "{cp},{k},{days},1,{mid}"),
    "tickers with a stray point": ("ticker,type,strike,dte,mid", "XYZ.,{kind}.,{k},{days},{mid}"),
    "price of the underlying": ("Price,Type,Strike,DTE,Last", "{s},{kind},{k},{days},{mid}"),
    "years": ("kind,strike,maturity,price", "{kind},{k},{years},{mid}"),
    "days": ("Type,Strike ($),Days to Expiry,Premium", "{kind},${k},{days},${mid}"),
    "days in the header": ("cp,K,Maturity (days),Mid", "{cp},{k},{days},{mid}"),
    "days and expiry": ("type,strike,expiry,dte,mid", "{cp},{k},{e},{days},{mid}"),
    "dates under maturity": ("kind,strike,maturity,price,date", "{kind},{k},{e},{mid},45294"),
    "German": ("Datum;Verfall;Typ;Basispreis;Geld;Brief", "{d:%d.%m.%Y};{e:%d.%m.%Y};{kind};{k};{bid};{ask}"),
    "aligned with spaces": ("kind   strike  maturity  price", "{kind}   {k}  {years}   {mid}"),
}

WIDE = {
    "prefixes": (
        "ticker,stkPx,expirDate,yte,strike,cBidPx,cValue,cAskPx,pBidPx,pValue,pAskPx,cBidIv,trade_date",
        "XYZ,{s},{e:%m/%d/%Y},0.1,{k},{c.bid},1,{c.ask},{p.bid},1,{p.ask},0.3,{d:%m/%d/%Y}",
    ),
    "brackets": (
        "[QUOTE_DATE], [EXPIRE_DATE], [C_SIZE], [C_BID], [C_ASK], [STRIKE], [P_BID], [P_ASK]",
        "{d}, {e}, 5 x 5, {c.bid}, {c.ask}, {k}, {p.bid}, {p.ask}",
    ),
    "suffixes": (
        "T,strike,bid_put,ask_put,bid_call,ask_call",
        "{c.years},{k},{p.bid},{p.ask},{c.bid},{c.ask}",
    ),
    "one price a side": ("Days,Strike,Call,Put", "{c.days},{k},{c.mid},{p.mid}"),
    "titles and symbols": (
        f'\n"XYZ, Inc.",Last: {SPOT},Change:  1.01\n"Date: January 3, 2024 at 4:31 PM EST",Bid: 1,Ask: 2\n'
        "Expiration Date,Calls,Last Sale,Bid,Ask,Strike,Puts,Last Sale,Bid,Ask",
        "{e:%a %b %d %Y},{c.occ},1,{c.bid},{c.ask},{k},{p.occ},1,{p.bid},{p.ask}",
    ),
    "French title": (
        f"XYZ,Last: {SPOT}\nDate: 3 janvier 2024 à 18:55 UTC\u22125,Volume: 1\u202f000\n"
        "Expiry,Bid,Ask,Strike,Bid,Ask",
        "{e},{c.bid},{c.ask},{k},{p.bid},{p.ask}",
    ),
    "labels above": (
        ",Puts,,,Calls,\nDTE,Bid,Ask,Strike,Bid,Ask",
        "{c.days},{p.bid},{p.ask},{k},{c.bid},{c.ask}",
    ),
    "merged strike cell": ("Days,Calls,Strike,Puts\n,Mid,,Mid", "{c.days},{c.mid},{k},{p.mid}"),
    "strike in both rows": ("Days,Calls,Strike,Puts\nDays,LTP,Strike,LTP", "{c.days},{c.mid},{k},{p.mid}"),
    "labels below": (
        "Days,Strike,Bid,Bid,Ask,Ask\n,,Call,Put,Call,Put",
        "{c.days},{k},{c.bid},{p.bid},{c.ask},{p.ask}",
    ),
    "labels above with a merged strike": (
        "Days,Calls,,Strike,Puts,\n,Bid,Ask,,Bid,Ask",
        "{c.days},{c.bid},{c.ask},{k},{p.bid},{p.ask}",
    ),
    "unlabelled, puts first": (
        "dte,bid,ask,strike,bid.1,ask.1",
        "{c.days},{p.bid},{p.ask},{k},{c.bid},{c.ask}",
    ),
    "labels over values": (
        f"Ticker,Spot,Date\nXYZ,{SPOT},{DATE}\n\nexpiry,call bid,call ask,strike,put bid,put ask",
        "{e},{c.bid},{c.ask},{k},{p.bid},{p.ask}",
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", LONG)
def test_long_layout(name):
    header, row = LONG[name]
    chain = read(f"{header}\n{long_rows(row)}")
    assert_is_market(chain)
    assert chain.dropped.empty


@pytest.mark.slow
@pytest.mark.parametrize("name", WIDE)
def test_calls_beside_puts(name):
    header, row = WIDE[name]
    chain = read(f"{header}\n{wide_rows(row)}")
    assert_is_market(chain)
    assert chain.dropped.empty


def test_blocks_with_titles_that_count_the_days():
    row = ",,{c.bid},Q,{c.ask},{e:%d %b %y},{k},{p.bid},Q,{p.ask},,"
    text = (
        f"Stock quote and option quote for XYZ on 1/4/24 00:30:11\n\nUNDERLYING\nLAST,BID,ASK\n{SPOT},1,2\n"
    )
    for expiry, size in [(EXPIRIES[0], "100 (Weeklys)"), (EXPIRIES[0], "10 (Mini)"), (EXPIRIES[1], "100")]:
        text += (
            f"\n{expiry:%d %b %y}  ({(expiry - DATE).days})  {size}\n,,BID,BX,ASK,Exp,Strike,BID,BX,ASK,,\n"
        )
        text += wide_rows(row, [expiry])
    chain = read(text)
    assert_is_market(chain)
    assert (chain.date, chain.underlying, chain.spot_source) == (DATE, "XYZ", "the file's title")
    assert chain.dropped_counts() == {"adjusted or mini contract": 8}


def test_group_rows_supply_the_year_that_the_column_lacks():
    text = "Exp. Date,Last,Bid,Ask,Strike,Last,Bid,Ask\n"
    for expiry in EXPIRIES:
        text += f'"{expiry:%B %d, %Y}",,,,,,,\n'
        text += wide_rows("{e:%b %d},--,{c.bid},{c.ask},{k},--,{p.bid},{p.ask}", [expiry])
    assert_is_market(read(text, date=DATE))


def test_each_side_has_its_own_strike_column():
    text = "Calls,,,Puts,,\nStrike,Bid,Ask,Strike,Bid,Ask\n"
    for expiry in EXPIRIES:
        text += f"{expiry:%d-%b-%y} ({(expiry - DATE).days}d); CSize 100; R 5.3\n"
        text += wide_rows("{k},{c.bid},{c.ask},{k},{p.bid},{p.ask}", [expiry])
    assert_is_market(read(text))


def test_sections_for_calls_and_puts_with_their_own_column_order():
    calls = "Calls\nStrike,Bid,Ask\n" + long_rows("{k},{bid},{ask}", kinds=["call"], expiries=FRONT)
    puts = "Puts\nAsk,Bid,Strike\n" + long_rows("{ask},{bid},{k}", kinds=["put"], expiries=FRONT)
    assert_is_market(read(f"Quote date:,{DATE}\nExpiry:,{FRONT[0]}\n{calls}\n{puts}"), expiries=FRONT)


def test_merged_expiry_cells_are_copied_down():
    lines = wide_rows("{e},{k},{c.mid},{p.mid}").splitlines()
    lines = [line if i % 4 == 0 else line[10:] for i, line in enumerate(lines)]
    assert_is_market(read("\n".join(["Expiry,Strike,Call,Put", *lines]), date=DATE))


def test_expiry_and_ticker_from_the_file_name_and_spot_from_moneyness():
    rows = [
        f'"{q.k:,}",{(SPOT - q.k) / SPOT * (1 if q.cp == "C" else -1):+.4%},{q.bid},{q.ask},{q.kind},N/A'
        for q in quotes(FRONT)
    ]
    text = "\n".join(["Strike,Moneyness,Bid,Ask,Type,Time", *rows, "Downloaded as of 01-03-2024 05:36pm CST"])
    chain = read(text, "xyz-options-exp-2024-01-19-monthly-01-03-2024.csv")
    assert_is_market(chain, expiries=FRONT)
    assert chain.underlying == "XYZ"
    assert "moneyness" in chain.spot_source
    assert any("from the file name" in note for note in chain.notes)


def test_one_date_in_the_file_name_is_the_expiry_once_the_quote_date_is_known():
    text = "CALLS,,PUTS\n,OI,BID,ASK,STRIKE,BID,ASK,OI,\n"
    text += wide_rows(',"1,23,456",{c.bid},{c.ask},"{k:,.2f}",{p.bid},{p.ask},-,', FRONT)
    name = "option-chain-XYZ-19-Jan-2024.csv"
    assert_is_market(read(text, name, date=DATE), expiries=FRONT)
    with pytest.raises(ValueError, match=r"--expiry.*--date"):
        read(text, name)


def test_prices_in_units_of_the_underlying():
    rows = [
        f"XYZ-{q.e:%d%b%y}-{q.k:g}-{q.cp},{q.bid / SPOT},{q.ask / SPOT},{SPOT},{UNIX_DATE}123"
        for q in quotes()
    ]
    chain = read(
        "\n".join(["instrument_name,bid_price,ask_price,underlying_price,creation_timestamp", *rows])
    )
    chain.quotes["maturity"] += 0.5 / 365  # from 20:00 to 08:00 UTC
    assert_is_market(chain)
    assert "multiplied by the spot" in chain.warnings[0]


def test_mapped_columns():
    text = "a,b,c,d,e\n" + long_rows("{kind},{k},{days},{bid},{ask}")
    assert_is_market(read(text, columns={"kind": "a", "strike": "B", "days": "c", "bid": "#4", "ask": "e"}))


def test_no_header_at_all():
    columns = {"kind": "#1", "strike": "#2", "days": "#3", "price": "#4"}
    assert_is_market(read(long_rows("{kind},{k},{days},{mid}"), columns=columns))


def test_data_frame_with_an_index_and_two_header_levels():
    frame = pd.DataFrame([vars(q) for q in quotes()]).rename(columns={"e": "expiry", "k": "strike"})
    frame["expiry"] = pd.to_datetime(frame["expiry"]).dt.tz_localize("America/New_York")
    wide = frame.pivot(index=["expiry", "strike"], columns="kind", values=["bid", "ask"])
    assert_is_market(cevjax.read_chain(wide, date=pd.Timestamp(DATE)))
