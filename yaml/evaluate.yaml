# The likelihood at one point. With `camb`, r is an ordinary CAMB parameter.
likelihood:
  cobaya_deltamap.DeltaMap:

theory:
  camb:

params:
  H0: 67.81
  ombh2: 0.02226
  omch2: 0.1186
  tau: 0.066
  As: 2.137e-9
  ns: 0.9677

sampler:
  evaluate:
    override: {r: 0.01, s: 1, beta_s: -3, beta_d: 1.54, T_d: 21}
