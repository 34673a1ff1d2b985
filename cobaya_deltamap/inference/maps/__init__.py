"""The part that keeps maps, and gives them a Gaussian likelihood.

A `Space` holds the maps, the noise and the CMB in one basis. Its `Cleaner`, one for each structure
of the noise, fits the mixing matrix to the maps. `GaussianPart` compares the cleaned map with the
CMB's covariance.
"""
