"""The earlier name of `corporate_actions.CorporateActions`."""

from riskcube.market.corporate_actions import CorporateActions as Splits

__all__ = ["Splits"]
