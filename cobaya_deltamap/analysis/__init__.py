"""What is computed from a posterior without a sampler.

`fitting` finds the best point, with `minimizer` in the `coordinates` that suit it. From a point
come Fisher errors, forecasts, band powers and separated maps. `checks` asks whether to trust it.
`default_model` settles what cross-spectra can say of the foregrounds.
"""
