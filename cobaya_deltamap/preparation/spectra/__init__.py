"""The preparation of cross-spectra, which writes format 3.

`survey` finds and reads the release. `selection` keeps the bands that were asked for and checks
that they have a likelihood, and `e_modes` that their EE and EB are of use.
"""
