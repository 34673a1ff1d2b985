# With CLASS (pip install classy), which gives only total spectra. So do most emulators.
likelihood:
  cobaya_deltamap.DeltaMap:

theory:
  classy:
    extra_args:
      modes: s,t
      n_t: 0
      alpha_t: 0
      N_ur: 2.0328
      N_ncdm: 1

params:
  # The scalar part cannot be rescaled on its own, so s must be 1.
  s: 1
  H0: 67.81
  omega_b: 0.02226
  omega_cdm: 0.1186
  m_ncdm: 0.06
  tau_reio: 0.066
  A_s: 2.137e-9
  n_s: 0.9677

# CLASS takes seconds for each r. For a chain, replace `evaluate` with `mcmc` and add an `output`.
sampler:
  evaluate:
    override: {r: 0.01, beta_s: -3, beta_d: 1.54, T_d: 21}
