"""Simulated skies and datasets. The inference never depends on this package."""
