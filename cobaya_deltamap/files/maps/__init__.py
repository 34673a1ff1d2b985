"""HEALPix maps, masks and pixel covariances as experiments release them.

A header and the YAML entry are reconciled in `conventions`. Everything comes out in RING order,
in µK_CMB and with the HEALPix sign of U.
"""
