# Instrument errors as parameters. Each channel NAME has gain_NAME, angle_NAME (degrees) and
# shift_NAME (GHz). They are off unless they appear in `params`, with a prior or a value.
likelihood:
  cobaya_deltamap.DeltaMap:

theory:
  cobaya_deltamap.FixedCAMB:

params:
  gain_140GHz:
    prior: {dist: norm, loc: 1, scale: 0.002}
    ref: {dist: norm, loc: 1, scale: 0.0001}
    proposal: 0.0001
    latex: g_{140}
  angle_140GHz:
    prior: {dist: norm, loc: 0, scale: 0.1}
    ref: {dist: norm, loc: 0, scale: 0.001}
    proposal: 0.001
    latex: \psi_{140}
  shift_230GHz:
    prior: {dist: norm, loc: 0, scale: 0.5}
    ref: {dist: norm, loc: 0, scale: 0.002}
    proposal: 0.002
    latex: \Delta_{230}

sampler:
  mcmc:
    Rminus1_stop: 0.05
    max_tries: 10000
    callback_function: import_module("cobaya_deltamap").StopAtPrecision(0.03)
    callback_every: 1  # lets it start the chain at the best fit
    learn_every: 20d

output: chains/systematics
