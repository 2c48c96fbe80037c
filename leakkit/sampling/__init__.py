"""Demand realisations and Monte Carlo runs."""
