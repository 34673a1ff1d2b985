# Run with cobaya-run. Both paths start from this file's folder, wherever you copy it.
likelihood:
  cobaya_deltamap.DeltaMap:
    dataset: !!python/object/apply:cobaya_deltamap.beside_run_file [dataset.yaml]
    # These data hardly measure T_d, so it is 19.6, the published value (BICEP2/Keck,
    # arXiv:1810.05216).
    # The likelihood takes its parameters' priors from dataset.yaml, as every command does. To
    # change one for this chain alone, give it under `params`.

theory:
  cobaya_deltamap.FixedCAMB:
    # The rest is Planck 2015, as in the paper. These B modes do not see reionization.
    cosmology: {tau: 0.066, As: 2.137e-09}

params:
  angle_30GHz: {prior: {min: -10.0, max: 10.0}, proposal: 0.03, latex: '\psi_\mathrm{30GHz}', ref: {dist: norm, loc: 0.0, scale: 0.03}}
  angle_95GHz: {prior: {min: -10.0, max: 10.0}, proposal: 0.03, latex: '\psi_\mathrm{95GHz}', ref: {dist: norm, loc: 0.0, scale: 0.03}}
  angle_150GHz: {prior: {min: -10.0, max: 10.0}, proposal: 0.03, latex: '\psi_\mathrm{150GHz}', ref: {dist: norm, loc: 0.0, scale: 0.03}}
  angle_220GHz: {prior: {min: -10.0, max: 10.0}, proposal: 0.03, latex: '\psi_\mathrm{220GHz}', ref: {dist: norm, loc: 0.0, scale: 0.03}}
  angle_350GHz: {prior: {min: -10.0, max: 10.0}, proposal: 0.03, latex: '\psi_\mathrm{350GHz}', ref: {dist: norm, loc: 0.0, scale: 0.03}}

sampler:
  mcmc:
    Rminus1_stop: 0.05
    max_tries: 10000
    # Adds steps that cross the whole posterior, and goes on until the 95% limit on r is good to 3%.
    callback_function: import_module("cobaya_deltamap").StopAtPrecision(0.03)
    # Lets it start the chain at the best fit. Without this line, or with a `covmat`, it does not.
    callback_every: 1
    learn_every: 20d

output: !!python/object/apply:cobaya_deltamap.beside_run_file [chains/run]
