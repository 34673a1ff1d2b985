"""From a dataset to the cleaned map at p, and on to the posterior at θ."""
