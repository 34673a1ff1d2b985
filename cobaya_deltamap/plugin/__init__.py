"""The Cobaya components.

`likelihood` adapts a `Posterior`, and gets its spectra through `theory_link` from any theory code,
such as `fixed_camb` or `fast_camb`. `long_steps` speeds up a chain, and `chains` reads one back.
"""
