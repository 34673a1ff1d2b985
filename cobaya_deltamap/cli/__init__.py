"""The `cobaya-deltamap` command."""
