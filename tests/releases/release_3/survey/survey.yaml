spectra: cls_coadd.fits
spectra_noise: cls_noise.fits
spectra_fiducial: cls_fid.fits
lensing_template: true
truth: {r: 0.05, s: 1.0, beta_s: -2.9956560021857306, beta_d: 1.5445331131053501, T_d: 20.016192414812785, angle_95GHz: 0.1}
