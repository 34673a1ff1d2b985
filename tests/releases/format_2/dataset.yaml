format: 2
frame: G
exact: {file: exact.npz, kept: 0.6998697916666666, inside_margin: 0.6165364583333334, effective: 0.5566588790144192, margin: 3.6645188392718997, taper: 7.329037678543799}
wavelet: {file: wavelet.npz, kept: 0.6998697916666666, inside_margin: 0.6165364583333334, effective: 0.48559406417925505, margin: 3.6645188392718997, taper: 7.0}
channels:
- {name: 40GHz, frequency: 40.0, noise: 18.802927548030024, modes: modes_40GHz.npy, noise_shape: noise_40GHz.npy, row: 0}
- {name: 100GHz, frequency: 100.0, bandwidth: 20.0, noise: 3.1002982326912405, modes: modes_100GHz.npy, noise_shape: noise_100GHz.npy, row: 1}
- {name: 220GHz, frequency: 220.0, noise: 4.212191096632823, modes: modes_220GHz.npy, noise_shape: noise_100GHz.npy, row: 2}
- {name: 350GHz, frequency: 350.0, noise: 20.036054661129334, modes: modes_350GHz.npy, noise_shape: noise_350GHz.npy, row: 3}
templates:
- {frequency: 40.0, map: template_1.fits}
- {frequency: 100.0, map: template_2.fits}
- {frequency: 220.0, map: template_3.fits}
- {frequency: 350.0, map: template_4.fits}
provenance:
  made_by: cobaya-deltamap 0.1.0 prepare
  survey: survey.yaml
  truth: {r: 0.01, s: 1.0, beta_s: -3.0004889213732615, beta_d: 1.5439256865770212, T_d: 20.822907328213354}
  inputs:
  - {file: survey.yaml, bytes: 619}
  - {file: map_40GHz_1.fits, bytes: 57600}
  - {file: map_40GHz_2.fits, bytes: 57600}
  - {file: map_100GHz_1.fits, bytes: 57600}
  - {file: map_100GHz_2.fits, bytes: 57600}
  - {file: map_220GHz_1.fits, bytes: 57600}
  - {file: map_220GHz_2.fits, bytes: 57600}
  - {file: map_350GHz_1.fits, bytes: 57600}
  - {file: map_350GHz_2.fits, bytes: 57600}
  - {file: mask.fits, bytes: 31680}
