"""Simulated towns and their SCADA."""
