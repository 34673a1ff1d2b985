"""The `cobaya-deltamap` command.

`main` hands the arguments to one of the `commands`. The other modules hold what those share.
"""
