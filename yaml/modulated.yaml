# The modulated prior on 15 LiteBIRD bands. First make the dataset:
#   cobaya-deltamap simulate --preset litebird --seed 1 --out chains/litebird
likelihood:
  cobaya_deltamap.DeltaMap:
    dataset: chains/litebird/dataset.yaml
    # Adds sigma_beta_s, sigma_beta_d and sigma_T_d: the rms of each index over the sky.
    foreground_prior: modulated
    # Use 2 if `cobaya-deltamap robustness` warns.
    expansion_order: 1

theory:
  cobaya_deltamap.FixedCAMB:

sampler:
  mcmc:
    Rminus1_stop: 0.05
    max_tries: 10000
    callback_function: import_module("cobaya_deltamap").StopAtPrecision(0.03)
    callback_every: 1  # lets it start the chain at the best fit
    learn_every: 20d
    # A step in r and s repeats no cleaning and is over ten times cheaper than any other. Cobaya
    # times a likelihood as a whole, so it has to be told.
    blocking:
      - [1, [beta_s, beta_d, T_d, sigma_beta_s, sigma_beta_d, sigma_T_d]]
      - [4, [r, s]]

output: chains/modulated
