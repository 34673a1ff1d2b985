"""From a dataset to the likelihood at a point. It knows no files and no sampler.

A `Posterior` adds up independent `Part`s, which `parts` chooses. `model` turns the foreground
parameters into a mixing matrix. `maps`, `cells` and `spectra` each hold one kind of part, which
takes that matrix and the CMB's spectra to χ² and a log-determinant. `angles` measures the
polarization angles for the last two.
"""
