"""Margins of past days, against what their books went on to lose."""
