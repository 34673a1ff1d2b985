"""One module for each command, with `configure` and `run`. Its docstring is the command's help."""
