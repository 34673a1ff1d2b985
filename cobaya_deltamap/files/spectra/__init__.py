"""Cross-spectra in the formats that experiments publish.

`cosmomc` and `sacc_files` each read their format into a `Release`: the BB spectra of the chosen
channels, with windows that act on C_ℓ, and whatever else the files hold for a likelihood.
"""
