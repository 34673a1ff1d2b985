"""From what a user has to a dataset.

`survey` reads what the user states. `masked` masks the maps first and makes format 2, and
`smoothed` is the paper's preparation, which makes format 1. `spectra` takes published cross-spectra
to format 3. `pipeline` chooses and saves.
"""
