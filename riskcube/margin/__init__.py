"""Mark-to-market, portfolio P&L, risk measures and totals."""
