theory:
  cobaya_deltamap.FixedCAMB:
    cosmology:
      tau: 0.066
      As: 2.137e-09
    speed: 5000
    stop_at_error: true
    version: 2.0.5
    input_params:
    - r
    output_params: []
likelihood:
  cobaya_deltamap.DeltaMap:
    dataset: /data/analysis/dataset.yaml
    dataset_checksum: sha256:026067ef21c9abbd
    foregrounds:
      synchrotron: power_law
      dust: modified_blackbody
    determinant: marginal
    reference_r: 0.0
    foreground_prior: modulated
    prior_slope: -2.0
    expansion_order: all
    space: pixel
    sky_fraction: 1.0
    path: auto
    parts: all
    param_prefix: ''
    theory_lmax: 1500
    stop_at_error: true
    type: CMB
    speed: -1
    version: 0.2.0
    input_params:
    - angle_30GHz
    - angle_95GHz
    - angle_150GHz
    - angle_220GHz
    - angle_350GHz
    - s
    - beta_s
    - beta_d
    - T_d
    output_params:
    - chi2_deltamap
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
    value: 1.0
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
      loc: 1.55
      scale: 0.02
    proposal: 0.02
    latex: \beta_\mathrm{d}
  T_d:
    value: 19.6
    latex: T_\mathrm{d}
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
    max_tries: 10000
    covmat: null
    covmat_params: null
    proposal_scale: 2.4
    output_every: 5s
    learn_every: 20d
    temperature: 1
    learn_proposal: true
    learn_proposal_Rminus1_max: 2.0
    learn_proposal_Rminus1_max_early: 30.0
    learn_proposal_Rminus1_min: 0.0
    max_samples: 100
    Rminus1_stop: 0.05
    Rminus1_cl_stop: 0.2
    Rminus1_cl_level: 0.95
    Rminus1_single_split: 4
    measure_speeds: true
    oversample_power: 0.4
    oversample_thin: true
    drag: false
    blocking:
    - - 1
      - - r
    - - 1
      - - angle_30GHz
        - angle_95GHz
        - angle_150GHz
        - angle_220GHz
        - angle_350GHz
        - beta_s
        - beta_d
    callback_function: import_module("cobaya_deltamap").StopAtPrecision(0.03)
    callback_every: 1
    seed: null
    check_every: null
    oversample: null
    drag_limits: null
    fallback_covmat_scale: 4
    version: 3.6.2
output: run
version: 3.6.2
