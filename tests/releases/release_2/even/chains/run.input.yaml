theory:
  cobaya_deltamap.FastCAMB: null
likelihood:
  cobaya_deltamap.DeltaMap:
    dataset: /data/even/dataset.yaml
    foregrounds:
      synchrotron: power_law
      dust: modified_blackbody
params:
  tau:
    prior:
      min: 0.01
      max: 0.15
    ref:
      dist: norm
      loc: 0.06
      scale: 0.003
    proposal: 0.003
    latex: \tau
  As:
    value: 'lambda tau: 1.8727e-9 * np.exp(2 * tau)'
    latex: A_\mathrm{s}
  s: 1
sampler:
  mcmc:
    Rminus1_stop: 0.02
    max_tries: 10000
    callback_function: import_module("cobaya_deltamap").long_steps
    learn_every: 20d
    max_samples: 30
    seed: 0
output: run
