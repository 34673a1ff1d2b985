format: 1
nside: 2
lmax: 5
fwhm_arcmin: 4400.0
pixel_window: false
common_noise: 0.2
mask: mask.fits
channels:
- {name: 40GHz, frequency: 40.0, map: map_40GHz.fits, noise: 20.0, pixel_noise: 0.2}
- {name: 60GHz, frequency: 60.0, map: map_60GHz.fits, noise: 6.0, pixel_noise: 0.2}
- {name: 100GHz, frequency: 100.0, map: map_100GHz.fits, noise: 2.0, pixel_noise: 0.2}
- {name: 140GHz, frequency: 140.0, map: map_140GHz.fits, noise: 1.0, pixel_noise: 0.2}
- {name: 230GHz, frequency: 230.0, map: map_230GHz.fits, noise: 1.0, pixel_noise: 0.2}
- {name: 280GHz, frequency: 280.0, map: map_280GHz.fits, noise: 2.0, pixel_noise: 0.2}
- {name: 340GHz, frequency: 340.0, map: map_340GHz.fits, noise: 5.0, pixel_noise: 0.2}
- {name: 400GHz, frequency: 400.0, map: map_400GHz.fits, noise: 18.0, pixel_noise: 0.2}
templates:
- {frequency: 40.0, map: template_1.fits}
- {frequency: 400.0, map: template_2.fits}
provenance:
  made_by: cobaya-deltamap 0.1.0 simulate
  seed: 1
  sky: {templates: null, synchrotron: power_law, dust: modified_blackbody, curvature: null, truncated: false, decorrelation: 0.0, ame: 0.0, scatter: 1.0, seed: 0}
  truth: {r: 0.01, s: 1.0, beta_s: -3.001031798799193, beta_d: 1.5429869690755071, T_d: 20.784688540997106}
