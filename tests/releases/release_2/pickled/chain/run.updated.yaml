theory:
  cobaya_deltamap.FixedCAMB:
    cosmology: null
    speed: 5000
    stop_at_error: true
    version: 2.0.5
    input_params:
    - r
    output_params: []
likelihood:
  maps:
    dataset: dataset
    dataset_checksum: sha256:280770d4d57a1262
    foregrounds:
      synchrotron: power_law
      dust: !!python/name:__main__.Dust ''
    determinant: marginal
    reference_r: 0.0
    foreground_prior: flat
    prior_slope: -2.0
    expansion_order: 1
    space: pixel
    sky_fraction: 1.0
    path: auto
    param_prefix: ''
    theory_lmax: 1500
    stop_at_error: true
    type: CMB
    speed: -1
    version: 0.1.0
    class: !!python/name:cobaya_deltamap.plugin.likelihood.DeltaMap ''
    input_params:
    - s
    - beta_s
    - beta_d
    output_params:
    - chi2_deltamap
params:
  r:
    prior:
      min: 0.0
      max: 1.0
    ref:
      dist: norm
      loc: 0.01
      scale: 0.002
    proposal: 0.002
    latex: r
  s:
    prior:
      min: 0.1
      max: 5.0
    ref:
      dist: norm
      loc: 1.0
      scale: 0.1
    proposal: 0.1
    latex: s
  beta_s:
    prior:
      min: -4.0
      max: -2.0
    ref:
      dist: norm
      loc: -3.0
      scale: 0.03
    proposal: 0.03
    latex: \beta_\mathrm{s}
  beta_d:
    prior:
      min: 1.0
      max: 2.0
    ref:
      dist: norm
      loc: 1.45
      scale: 0.02
    proposal: 0.02
    latex: beta_\mathrm{d}
  chi2_deltamap:
    derived: true
    latex: \chi^2_\Delta
  chi2__CMB:
    latex: \chi^2_\mathrm{CMB}
    derived: true
sampler:
  mcmc:
    sampler_type: mcmc
    supports_periodic_params: true
    burn_in: 0
    max_tries: 40d
    covmat: null
    covmat_params: null
    proposal_scale: 2.4
    output_every: 60s
    learn_every: 40d
    temperature: 1
    learn_proposal: true
    learn_proposal_Rminus1_max: 2.0
    learn_proposal_Rminus1_max_early: 30.0
    learn_proposal_Rminus1_min: 0.0
    max_samples: 30
    Rminus1_stop: 0.01
    Rminus1_cl_stop: 0.2
    Rminus1_cl_level: 0.95
    Rminus1_single_split: 4
    measure_speeds: false
    oversample_power: 0.4
    oversample_thin: true
    drag: false
    blocking:
    - - 1
      - - r
    - - 1
      - - s
        - beta_s
        - beta_d
    callback_function: true
    callback_every: null
    seed: 0
    check_every: null
    oversample: null
    drag_limits: null
    fallback_covmat_scale: 4
    version: 3.6.2
output: run
version: 3.6.2
