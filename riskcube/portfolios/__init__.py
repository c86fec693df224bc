"""From trades to netted positions, and from those to portfolios."""
