"""Futures, Black-Scholes, the binomial tree and bonds."""
