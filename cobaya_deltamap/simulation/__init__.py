"""Simulated skies and datasets. The inference never depends on this package.

A `Sky` and an `instrument` give each channel's `signal`. `simulator` makes the paper's datasets of
it, `survey` makes raw maps, `cross_spectra` makes band powers, and `ensemble` fits many
realizations of any of them.
"""
