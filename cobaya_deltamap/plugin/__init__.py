"""The Cobaya components.

`likelihood` adapts a `Posterior`, and gets its spectra through `theory_link` from any theory code,
such as `fixed_camb` or `fast_camb`. `long_steps` gives a chain the steps of `proposals`, `stopping`
ends it, and `chains` reads it back. Only `internals` knows more of Cobaya than its manual says.

A chain's pickled options name the module of each public class and function, so those never move.
"""
