"""The Cobaya components.

`likelihood` adapts a `Posterior`, and gets its spectra through `theory_link` from any theory code,
such as `fixed_camb` or `fast_camb`. `long_steps` starts a chain at its `best_fit` and gives it the
steps of `proposals` and `surrogate`. `stopping` ends it, `chains` reads it back, and `chain_model`
takes its model. Only `internals` knows more of Cobaya than its manual says.

A chain's pickled options name the module of each public class and function, so those never move.
"""
