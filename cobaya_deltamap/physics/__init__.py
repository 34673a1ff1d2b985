"""Bands, emission laws, CMB spectra and the sphere. Nothing here knows about data.

A `Spectrum` and a `Band` give a foreground's column of the mixing matrix. `Spectra` come from a
table, from CAMB or from its `emulator`. `harmonics`, `windows` and `masks` work on the sphere.
"""
