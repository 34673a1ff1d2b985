"""The wavelet part: maps become `pure_b` modes, then `needlets`, then products in cells.

`cell_response` gives what the sky and the stated noise add to a cell, and `splits` measure that
noise.
"""
