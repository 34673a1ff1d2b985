"""Tables of numbers in text or FITS.

`table` reads the numbers and their titles. `bandpasses` and `multipoles` decide what the columns
mean.
"""
