"""Numerics only: Black-Scholes, the binomial tree, discounting and accrual."""
