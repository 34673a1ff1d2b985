"""From a survey's full-resolution maps to a dataset."""
