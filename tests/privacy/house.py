"""A clearing house with the member M, whose affairs never change, and a rival whose do."""

import shutil

import pandas as pd

from tests.analysis.test_one_shock import zero_coupon
from tests.markets import CLOSES, DAYS, TODAY, YESTERDAY
from tests.server.members import bond_trade, untidy_house

JUMPING = [*CLOSES[:12], 250.0, 250.0, 251.0, 250.0]


class House:
    """Each member's positions are in a file of its own, and all bond trades in a shared one.

    M holds much that draws a warning, and much that the rival's holdings could draw more on.
    """

    def __init__(self, tiny, partial):
        self.tiny, self.edits = tiny, []
        self.rival, self.account, self.file = "RIVAL", "B", "positions/RIVAL.csv"
        untidy_house(tiny)
        tiny.model = tiny.model.replace("lookback = 10", "lookback = 6")
        tiny.model += "[commodity]\ninitial_margin = true\n[commodity.ordinary]\nlookback = 4\n"
        tiny.rows["overrides"] = []
        tiny.add("prices", date=YESTERDAY, instrument="CHARGED", close=100)
        tiny.stock("JUMP", JUMPING)
        tiny.stock("HALTED", [100.0] * 16)
        tiny.stock("PAYER", CLOSES)
        tiny.instrument("WARRANT", "warrant", CLOSES, underlying="FLAT")
        tiny.instrument("ON_JUMP", "future", JUMPING, underlying="JUMP", expiry="2024-09-20")
        tiny.instrument("ON_PAYER", "future", CLOSES, underlying="PAYER", expiry="2024-09-20")
        skipped = [*CLOSES[:-2], None, 100.0]
        tiny.instrument("SKIPPED", "future", skipped, underlying="S", expiry="2024-10-18")
        tiny.instrument("ON_HALTED", "future", CLOSES, underlying="HALTED", expiry="2024-09-20")
        tiny.add("dividends", underlying="PAYER", ex_date="2024-08-01", amount=60)
        tiny.series("prices", "close", [140, 140], instrument="S", market="FAR")
        tiny.option("FAR_CALL", close=1.0, strike=150, vol=[20.0] * 12 + [90.0] * 4)
        tiny.option("LONG_CALL", close=16.0, expiry="2028-06-21", vol=None)
        oil = [*CLOSES[:7], None, None, None, None, *CLOSES[11:]]
        tiny.instrument("OIL", "future", oil, underlying="CRUDE", expiry="2024-12-20")
        tiny.rows["instruments"][-1] |= {"section": "commodity", "settlement": "cash"}
        for name in ("CHARGED", "HALTED"):
            tiny.add("overrides", instrument=name, margin_pct=30, reason="under review")
        tiny.add("acknowledged", check="flat_vols", subject="S", date=TODAY, reason="under review")

        tiny.curve("LEAPING", {365: [1.0] * 10 + [9.0] * 6})
        zero_coupon(tiny, "ON_LEAPING", "LEAPING")
        tiny.instrument("NOTE", "bond", CLOSES, benchmark="LEAPING")
        tiny.option("USD_CALL", underlying="DOLLAR", currency="USD")
        tiny.curve("USD", {365: [1.0] * 10 + [9.0] * 6})
        tiny.hold("USD_CALL", 1, status="exercised")

        for name in ("CALL", "DOLLAR", "YOUNG", "STALE", "WARRANT", "ON_JUMP", "PAYER", "NOTE"):
            tiny.hold(name, 3)
        for account, member in (("A2", "M"), ("B1", "RIVAL")):
            tiny.add("accounts", account=account, member=member)
        tiny.hold("HALTED", 3, account="A2")
        tiny.hold("SKIPPED", 1, trade_date=TODAY)
        tiny.hold("S", 1, trade_price=1, fail=True)
        repo = {"term_date": "2024-06-28", "repo_rate_pct": 3, "trade_date": YESTERDAY}
        tiny.add("bond_trades", **bond_trade(trade="R1", **repo))
        if partial:
            for account in ("LOST", "SLIP"):
                tiny.add("accounts", account=account, member="M")
            tiny.hold("UNQUOTED", 1, account="LOST")
            cells = {"trade": "X", "account": "SLIP", "trade_date": TODAY}
            tiny.add("bond_trades", **bond_trade("NO_SUCH_BOND", **cells))

    def holds(self, instrument, **cells):
        self.tiny.hold(instrument, 777, account="B", **cells)

    def trades(self, **cells):
        """Before M's rows in the shared file."""
        row = bond_trade(**{"account": "B", "trade_date": YESTERDAY} | cells)
        self.tiny.rows["bond_trades"].insert(0, row)

    def write(self):
        folder = self.tiny.write()
        names = {"B": self.account, "RIVAL": self.rival}
        for table in ("accounts", "bond_trades", "positions"):
            rows = pd.read_csv(folder / f"{table}.csv", dtype=str).replace(names)
            rows.to_csv(folder / f"{table}.csv", index=False)
        (folder / "positions.csv").unlink()
        (folder / "positions").mkdir()
        mine = rows["account"].isin(["A", "A2", "LOST"])
        rows[~mine].dropna(axis=1, how="all").to_csv(folder / self.file, index=False)
        own = rows[mine].dropna(axis=1, how="all").to_csv(index=False)
        (folder / "positions/M.csv").write_text(own + "A,S,100,1,0\n")  # a row that is short
        for edit in self.edits:
            edit(folder)
        return folder

    def rewrite(self, change, name=None):
        """The bytes of a file, by default the rival's own, once it is written."""

        def edit(folder):
            path = folder / (name or self.file)
            path.write_bytes(change(path.read_bytes()))

        self.edits.append(edit)


def _with_column(heading, cell):
    def change(content):
        first, *rows = content.decode("latin-1").splitlines()
        lines = [f"{first},{heading}", *(f"{row},{cell}" for row in rows)]
        return "\n".join([*lines, ""]).encode("latin-1")

    return change


def holds_odd_shares(house):
    for name in ("FLAT", "YOUNG", "STALE", "DOLLAR", "JUMP"):
        house.holds(name)
    for name in ("CHARGED", "HALTED"):
        house.tiny.hold(name, 777, account="B1")


def holds_other_derivatives_on_ms_shares(house):
    for name in ("FAR_CALL", "LONG_CALL", "ON_PAYER", "ON_HALTED", "SKIPPED", "F"):
        house.holds(name)
    house.holds("LAPSED", status="exercised")


def trades_elsewhere(house):
    house.holds("S", market="FAR")
    house.holds("S", market="SECRET", trade_price=1)


def holds_commodities(house):
    house.holds("OIL")


def trades_bonds(house):
    house.trades(trade="T1", price=50)
    house.trades(trade="SETTLED", settlement_date=TODAY)
    house.trades(trade="LATER", trade_date="2024-06-24")
    house.trades(trade="R1", term_date="2024-07-19", repo_rate_pct=30, trade_date=DAYS[0])
    house.trades(trade="T2", instrument="OTHER")
    house.tiny.rows["bond_trades"].insert(0, house.tiny.rows["bond_trades"][0])


def uses_the_curves_that_m_only_names(house):
    house.trades(trade="T3", instrument="ON_LEAPING", price=96)
    house.holds("USD_CALL")


def has_more_accounts(house):
    house.tiny.add("accounts", account="B2", member="RIVAL", clearing_currency="USD")
    house.tiny.add("accounts", account="B3", member="m")  # a name much like M's
    for account in ("B2", "B3", "UNLISTED"):
        house.tiny.hold("S", 99_999, account=account)
    house.holds("S", trade_date="2024-06-24")


def goes_by_other_names(house):
    house.rival, house.account, house.file = "AAA", "0 first", "positions/0 prices.csv"


def sends_an_untidy_file(house):
    house.rewrite(_with_column("currency", "USD"))
    house.rewrite(_with_column("trade_dat", "2024-01-01"))
    house.rewrite(_with_column("desk", "RIVAL's"), "bond_trades.csv")
    house.rewrite(_with_column("remark", "très sûr"))
    house.rewrite(lambda content: content + f"{house.account},S,100,1,0\n".encode())


def sends_stray_files(house):
    for name in ("positions/RIVAL.doc", "RIVAL splits.csv", "borrows.csv"):
        house.edits.append(lambda folder, name=name: shutil.copy(folder / "fx.csv", folder / name))


def is_named_by_the_desk(house):
    reason = "RIVAL est à découvert de 9000 dans prices.csv".encode("latin-1")
    for file in ("overrides.csv", "acknowledged.csv"):
        house.rewrite(lambda content: content.replace(b"under review", reason), file)


def holds_what_is_unusable(house):
    house.tiny.add("accounts", account="B4", member="RIVAL")
    for name in ("BARE", "UNQUOTED", "NOT_LISTED"):
        house.tiny.hold(name, 777, account="B4")
    house.trades(trade="BAD", account="B4", instrument="CURVELESS")


DOINGS = [
    *(holds_odd_shares, holds_other_derivatives_on_ms_shares, trades_elsewhere, holds_commodities),
    *(trades_bonds, has_more_accounts, goes_by_other_names, sends_an_untidy_file),
    *(sends_stray_files, is_named_by_the_desk, uses_the_curves_that_m_only_names),
]
