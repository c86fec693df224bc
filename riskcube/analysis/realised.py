"""The manual of release 0.2.0 gave this name here."""

from riskcube.analysis.backtest.realised import realised_losses

__all__ = ["realised_losses"]
