"""A survey file, checked against its maps' headers.

Each channel becomes an `Observation`: its band, grid, beam and noise. Both preparations and the
simulator start from those.
"""
