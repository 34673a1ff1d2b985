"""Cross-spectra in the formats that experiments publish.

`cosmomc` and `sacc_files` each read their format into a `Release`: the BB spectra of the chosen
channels, with windows that act on C_ℓ, and whatever else the files hold for a likelihood.

A new format needs one more such reader, which converts to µK_CMB² and raises `InputError` for
anything in doubt. Choose it in `preparation/spectra/survey.py`. To test it, write the toy release
of tests/helpers/band_releases.py in that format, and check that it reads back.
"""
