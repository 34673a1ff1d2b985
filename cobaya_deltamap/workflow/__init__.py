"""`analyze`: from a survey to a report, in stages that are not repeated after an interruption.

`analyze` puts them in order. `preparing` makes the dataset and its run file, `study` holds what
needs no chain, `sampling` runs Cobaya, and `outcome` gathers the result. The `journal` keeps what
is done, and `inputs` tells whether the survey is still the same.
"""
