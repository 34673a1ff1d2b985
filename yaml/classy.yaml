# With CLASS (pip install classy), which gives only total spectra. So do most emulators.
likelihood:
  cobaya_deltamap.DeltaMap:

theory:
  classy:
    extra_args:
      modes: s,t
      n_t: 0
      alpha_t: 0
      # Without it, the lensing B modes are 13% low.
      non linear: hmcode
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

sampler:
  mcmc:
    Rminus1_stop: 0.05
    Rminus1_cl_stop: 0.4
    max_tries: 10000

output: chains/classy
