# The built-in simulated sky (r = 0.01, eight channels) at a fixed cosmology.
#   cobaya-run yaml/quickstart.yaml
#   cobaya-deltamap plot chains/quickstart
likelihood:
  cobaya_deltamap.DeltaMap:
    # dataset: path/to/dataset.yaml

# CAMB runs once, for the paper's cosmology; r and s rescale its spectra.
theory:
  cobaya_deltamap.FixedCAMB:

# r, s, beta_s, beta_d and T_d come with priors. Override any of them in a `params` block.

sampler:
  mcmc:
    Rminus1_stop: 0.05
    max_tries: 10000
    # Adds steps that cross the whole posterior, and goes on until the 95% limit on r is good to 3%.
    callback_function: import_module("cobaya_deltamap").StopAtPrecision(0.03)
    callback_every: 1  # lets it start the chain at the best fit
    learn_every: 20d

output: chains/quickstart
