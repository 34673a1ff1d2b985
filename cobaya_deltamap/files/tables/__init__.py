"""Tables of numbers in text or FITS.

`rows` finds the numbers in a text file, and `table` gives the columns their titles. `bandpasses`,
`catalogues` and `multipoles` decide what the columns mean. The last has one set of rules for all
the `multipole_kinds`, and takes the ℓ of each row from `multipole_axis`.
"""
