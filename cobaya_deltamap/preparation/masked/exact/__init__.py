"""The exact part: a `basis` of functionals of the kept sky, and each channel's `noise` in it.

Splits show the `correlation` of that noise between channels.
"""
