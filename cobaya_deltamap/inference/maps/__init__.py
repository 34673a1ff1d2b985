"""The part that keeps maps, and gives them a Gaussian likelihood.

A `Setup` turns a dataset into a `Space`, which holds the noise and the CMB in one basis: that of
the exact part, of pixels or of harmonics. Its `Cleaner`, one for each structure of the noise, fits
the mixing matrix to the maps of a `MapFit`. `GaussianPart` compares the cleaned map with the CMB's
covariance.
"""
