"""The preparation that masks first, and writes format 2.

`layout` puts the channels on one grid with common gaps, and `matching` brings each to one beam.
`projector` then hands the matched maps to the `exact` and the `wavelet` part.
"""
