# Run with cobaya-run. Both paths start from this file's folder, wherever you copy it.
likelihood:
  cobaya_deltamap.DeltaMap:
    dataset: !!python/object/apply:cobaya_deltamap.beside_run_file [dataset.yaml]
    foregrounds: {synchrotron: power_law, dust: modified_blackbody}

# The rest of the cosmology is Planck 2015. Change it with, say, `cosmology: {ns: 0.965}`.
theory:
  cobaya_deltamap.FastCAMB:

params:
  tau:
    prior: {min: 0.01, max: 0.15}
    ref: {dist: norm, loc: 0.06, scale: 0.003}
    proposal: 0.003
    latex: \tau
  # Planck's small scales fix As exp(-2 tau). With tau, that sets the scalar spectra, so s is 1.
  As:
    value: "lambda tau: 1.8727e-9 * np.exp(2 * tau)"
    latex: A_\mathrm{s}
  s: 1

sampler:
  mcmc:
    Rminus1_stop: 0.02
    max_tries: 10000
    # Adds steps that cross the whole posterior. The chain also works without, but takes longer.
    callback_function: import_module("cobaya_deltamap").long_steps
    learn_every: 20d

output: !!python/object/apply:cobaya_deltamap.beside_run_file [chains/run]
