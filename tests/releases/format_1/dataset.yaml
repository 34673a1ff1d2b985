format: 1
nside: 1
lmax: 2
fwhm_arcmin: 8800.0
pixel_window: false
common_noise: 0.2
mask: mask.fits
discarded_modes: discarded_modes.npy
channels:
- {name: low, frequency: 40.0, map: map_low.fits, noise: 5.0, pixel_noise: 0.2, bandpass: bandpass_low.txt}
- {name: middle, frequency: 100.0, map: map_middle.fits, noise: 2.0, pixel_noise: 0.2, bandwidth: 20.0, noise_shape: noise_middle.txt}
- {name: high, frequency: 300.0, map: map_high.fits, noise: 3.0, pixel_noise: 0.2, noise_shape: noise_high.npy}
templates:
- {frequency: 40.0, map: template_1.fits}
- {frequency: 300.0, map: template_2.fits, component: dust}
provenance:
  seed: 0
  truth: {r: 0.01}
