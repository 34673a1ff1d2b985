# r and tau from both bumps, for LiteBIRD's 22 channels. First make the dataset:
#   cobaya-deltamap simulate --survey --preset litebird_22 --r 0.003 --out chains/litebird_22
#   cobaya-deltamap prepare chains/litebird_22/survey.yaml --out chains/litebird_22/data
likelihood:
  cobaya_deltamap.DeltaMap:
    dataset: chains/litebird_22/data
    # exact or wavelet gives r from one bump alone.
    parts: all

theory:
  cobaya_deltamap.FastCAMB:

params:
  tau:
    prior: {min: 0.01, max: 0.15}
    ref: {dist: norm, loc: 0.066, scale: 0.003}
    proposal: 0.003
    latex: \tau
  # Planck's small scales fix As exp(-2 tau). With tau, that sets the scalar spectra, so s is 1.
  As:
    value: "lambda tau: 1.8727e-9 * np.exp(2 * tau)"
    latex: A_\mathrm{s}
  s: 1

sampler:
  mcmc:
    Rminus1_stop: 0.05
    max_tries: 10000
    callback_function: import_module("cobaya_deltamap").StopAtPrecision(0.03)
    callback_every: 1  # lets it start the chain at the best fit
    learn_every: 20d

output: chains/litebird_22/run
