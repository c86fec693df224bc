"""Netting, mark-to-market, risk measures and totals."""
