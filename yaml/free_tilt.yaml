# The tensor tilt n_t as a free parameter, on the built-in simulated sky.
likelihood:
  cobaya_deltamap.DeltaMap:

theory:
  camb:
    extra_args:
      lens_potential_accuracy: 1
      # With r fixed here, the likelihood rescales the tensors, and only a step in nt calls CAMB.
      # That is refused if another likelihood reads the spectra: remove these two lines then.
      r: 1
      WantTensors: true
      # The maps see k near 0.0005/Mpc. A tensor pivot there keeps r and nt nearly independent.
      pivot_tensor: 0.0005

params:
  nt:
    prior: {min: -2, max: 2}
    ref: {dist: norm, loc: 0, scale: 0.1}
    proposal: 0.5
    latex: n_\mathrm{t}
  H0: 67.81
  ombh2: 0.02226
  omch2: 0.1186
  tau: 0.066
  As: 2.137e-9
  ns: 0.9677

sampler:
  mcmc:
    Rminus1_stop: 0.05
    Rminus1_cl_stop: 0.4
    max_tries: 10000

output: chains/free_tilt
