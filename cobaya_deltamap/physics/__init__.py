"""Bands, emission laws, CMB spectra and the sphere. Nothing here knows about data."""
