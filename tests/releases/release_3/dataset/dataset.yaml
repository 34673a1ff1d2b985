format: 2
frame: G
exact: {file: exact.npz, kept: 0.6998697916666666, inside_margin: 0.626953125, effective: 0.5618774602487915, margin: 3.354101966249684, taper: 7.329037678543799}
wavelet: {file: wavelet.npz, kept: 0.6998697916666666, inside_margin: 0.626953125, effective: 0.4903086612257816, margin: 3.354101966249684, taper: 7.0}
channels:
- {name: 40GHz, frequency: 40.0, noise: 28.017824481878037, modes: modes_40GHz.npy, noise_shape: noise_40GHz.npy, row: 0}
- {name: 100GHz, frequency: 100.0, noise: 6.292042779296541, modes: modes_100GHz.npy, noise_shape: noise_100GHz.npy, row: 1}
- {name: 220GHz, frequency: 220.0, noise: 6.013701935304643, modes: modes_220GHz.npy, noise_shape: noise_220GHz.npy, row: 2}
- {name: 350GHz, frequency: 350.0, noise: 40.20801604775433, modes: modes_350GHz.npy, noise_shape: noise_350GHz.npy, row: 3}
templates:
- {frequency: 40.0, map: template_1.fits}
- {frequency: 100.0, map: template_2.fits}
- {frequency: 220.0, map: template_3.fits}
- {frequency: 350.0, map: template_4.fits}
delensing: delensing.npz
provenance:
  made_by: cobaya-deltamap 0.2.0 prepare
  survey: maps/survey.yaml
  truth: {r: 0.01, s: 1.0, beta_s: -3.0004889213732615, beta_d: 1.5439256865770212, T_d: 20.822907328213354, angle_100GHz: 0.5, tau: 0.066}
  inputs:
  - {file: maps/survey.yaml, bytes: 832}
  - {file: maps/sources.csv, bytes: 1800}
  - {file: maps/lensing_template.txt, bytes: 1723}
  - {file: maps/map_40GHz_1.fits, bytes: 57600}
  - {file: maps/map_40GHz_2.fits, bytes: 57600}
  - {file: maps/map_100GHz_1.fits, bytes: 57600}
  - {file: maps/map_100GHz_2.fits, bytes: 57600}
  - {file: maps/map_220GHz_1.fits, bytes: 57600}
  - {file: maps/map_220GHz_2.fits, bytes: 57600}
  - {file: maps/map_350GHz_1.fits, bytes: 57600}
  - {file: maps/map_350GHz_2.fits, bytes: 57600}
  - {file: maps/mask.fits, bytes: 31680}
  - {file: maps/lensing_template.fits, bytes: 57600}
