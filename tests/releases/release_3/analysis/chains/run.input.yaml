theory:
  cobaya_deltamap.FixedCAMB:
    cosmology:
      tau: 0.066
      As: 2.137e-09
likelihood:
  cobaya_deltamap.DeltaMap:
    dataset: /data/analysis/dataset.yaml
params:
  angle_30GHz:
    prior:
      min: -10.0
      max: 10.0
    proposal: 0.03
    latex: \psi_\mathrm{30GHz}
    ref:
      dist: norm
      loc: 0.0
      scale: 0.03
  angle_95GHz:
    prior:
      min: -10.0
      max: 10.0
    proposal: 0.03
    latex: \psi_\mathrm{95GHz}
    ref:
      dist: norm
      loc: 0.0
      scale: 0.03
  angle_150GHz:
    prior:
      min: -10.0
      max: 10.0
    proposal: 0.03
    latex: \psi_\mathrm{150GHz}
    ref:
      dist: norm
      loc: 0.0
      scale: 0.03
  angle_220GHz:
    prior:
      min: -10.0
      max: 10.0
    proposal: 0.03
    latex: \psi_\mathrm{220GHz}
    ref:
      dist: norm
      loc: 0.0
      scale: 0.03
  angle_350GHz:
    prior:
      min: -10.0
      max: 10.0
    proposal: 0.03
    latex: \psi_\mathrm{350GHz}
    ref:
      dist: norm
      loc: 0.0
      scale: 0.03
sampler:
  mcmc:
    output_every: 5s
    Rminus1_stop: 0.05
    max_tries: 10000
    callback_function: import_module("cobaya_deltamap").StopAtPrecision(0.03)
    callback_every: 1
    learn_every: 20d
    max_samples: 100
output: run
