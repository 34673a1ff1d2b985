format: 3
spectra: spectra.npz
channels:
- {name: 30GHz, frequency: 30.0, row: 0}
- {name: 95GHz, frequency: 95.0, row: 1}
- {name: 150GHz, frequency: 150.0, row: 2}
- {name: 220GHz, frequency: 220.0, row: 3}
- {name: 350GHz, frequency: 350.0, row: 4}
cosmology:
  free: []
  s: 1.0
foregrounds: {synchrotron: power_law, dust: modified_blackbody}
priors: {T_d: 19.6}
delensing: delensing.npz
provenance:
  made_by: cobaya-deltamap 0.2.0 prepare
  survey: survey/survey.yaml
  truth: {r: 0.05, s: 1.0, beta_s: -2.9956560021857306, beta_d: 1.5445331131053501, T_d: 20.016192414812785, angle_95GHz: 0.1}
  inputs:
  - {file: survey/survey.yaml, bytes: 233}
  - {file: survey/cls_coadd.fits, bytes: 207360}
  - {file: survey/cls_noise.fits, bytes: 83520}
  - {file: survey/cls_fid.fits, bytes: 83520}
