"""Demand realisations, states conditioned on readings, the error model and synthetic scenarios."""
