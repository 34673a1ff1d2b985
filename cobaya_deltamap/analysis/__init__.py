"""What is computed from a posterior without a sampler.

`fitting` finds the best point, with `minimizer` in the `coordinates` that suit it. From a point
come Fisher errors, forecasts, band powers and separated maps. `checks` asks whether to trust it.
`measured_model` settles what the data can say of the foregrounds.
"""
