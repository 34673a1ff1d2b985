# Planck and WMAP at Nside 16 with their pixel noise covariances, for tau and r.
# Read the note on PR4 below before you quote tau.
#
# Copy this file next to your maps, and link them under the names below or edit the names. Then:
#   cobaya-deltamap prepare planck_wmap.yaml --out dataset --lmax 11
#   cobaya-deltamap check dataset
#   cobaya-deltamap fit dataset --free-tau
#
# The released files were not available to test. `python -m scripts.planck_wmap FOLDER` runs this
# file on simulated ones in the same layouts, which docs/files.md lists. Compare the table that
# `prepare` prints with the documentation of your release.

# 1 where the sky is kept, at any Nside. Add `mask_columns` if the file holds several masks.
mask: mask.fits
frame: galactic
polarization_convention: COSMO
pixel_window: true

# Planck's cosine window and WMAP's beams differ too much to be matched inside a margin, so this is
# done before masking. Give maps that are complete under the mask: pixels without data, such as
# the zero rows of a masked inverse covariance, still cost a margin.
match_beams: full_sky

# Each band is a delta function at `frequency` until you give its table. For real maps, do:
#   WMAP:        bandpass: FILE, bandpass_weighting: rayleigh_jeans, bandpass_columns: [1, 2, 3]
#   Planck RIMO: bandpass: FILE, bandpass_hdu: BANDPASS_F100
channels:
  # WMAP, 9 years, without foreground reduction. A pixel is the mean of the beam-smoothed sky.
  # `wmap9` is a FITS image of the inverse covariance in mK^-2: NESTED, Q then U.
  - name: WMAP_K
    frequency: 23
    map: wmap_K.fits
    units: mK_CMB
    fwhm_arcmin: 53
    noise_covariance: wmap_K_quninv.fits
    covariance_product: wmap9
  - name: WMAP_Ka
    frequency: 33
    map: wmap_Ka.fits
    units: mK_CMB
    fwhm_arcmin: 40
    noise_covariance: wmap_Ka_quninv.fits
    covariance_product: wmap9
  - name: WMAP_Q
    frequency: 41
    map: wmap_Q.fits
    units: mK_CMB
    fwhm_arcmin: 31
    noise_covariance: wmap_Q_quninv.fits
    covariance_product: wmap9
  - name: WMAP_V
    frequency: 61
    map: wmap_V.fits
    units: mK_CMB
    fwhm_arcmin: 21
    noise_covariance: wmap_V_quninv.fits
    covariance_product: wmap9
  - name: WMAP_W
    frequency: 94
    map: wmap_W.fits
    units: mK_CMB
    fwhm_arcmin: 13
    noise_covariance: wmap_W_quninv.fits
    covariance_product: wmap9

  # Planck LFI, 2018. The window is 1 up to ell = 16 and falls as a cosine to 0 at 48, so the maps
  # hold no sky above `band_limit`. The beam is taken as deconvolved; if not, set `fwhm_arcmin`.
  # The covariance is raw float64 in K^2: NESTED, I then Q then U.
  - name: Planck_030
    frequency: 28.4
    map: planck_030.fits
    cosine_window: [16, 48]
    band_limit: 47
    noise_covariance: planck_030_ncm.bin
    covariance_product: planck_lfi_2018
  - name: Planck_044
    frequency: 44.1
    map: planck_044.fits
    cosine_window: [16, 48]
    band_limit: 47
    noise_covariance: planck_044_ncm.bin
    covariance_product: planck_lfi_2018
  - name: Planck_070
    frequency: 70.4
    map: planck_070.fits
    cosine_window: [16, 48]
    band_limit: 47
    noise_covariance: planck_070_ncm.bin
    covariance_product: planck_lfi_2018

  # Planck HFI, PR4, in the same layout. For an inverse, the product is `planck_pr4_inverse`.
  # Check where your release's cosine starts: one PR4 loader has ell = 1, which is [1, 48].
  # A wrong window biases tau.
  #
  # DO NOT TAKE TAU FROM PR4's MAPS. They have lost part of the CMB's E modes on the largest scales,
  # so tau comes out low, and `prepare` warns of it. The release's tables of that loss,
  # Bl_TEB_*_only_E_tf_*.fits, differ between channels. The cleaning needs the same CMB in all, so
  # as a `transfer_function` they are refused, unless --lmin is above where they differ.
  # For tau, give SRoll2's maps instead, with their own window and in each channel:
  #   covariance_product: sroll2
  #   covariance_mask: FILE     # the pixels that the matrix holds
  - name: Planck_100
    frequency: 100
    map: planck_100.fits
    cosine_window: [16, 48]
    band_limit: 47
    noise_covariance: planck_100_ncm.bin
    covariance_product: planck_pr4
  - name: Planck_143
    frequency: 143
    map: planck_143.fits
    cosine_window: [16, 48]
    band_limit: 47
    noise_covariance: planck_143_ncm.bin
    covariance_product: planck_pr4
  - name: Planck_217
    frequency: 217
    map: planck_217.fits
    cosine_window: [16, 48]
    band_limit: 47
    noise_covariance: planck_217_ncm.bin
    covariance_product: planck_pr4
  - name: Planck_353
    frequency: 353
    map: planck_353.fits
    cosine_window: [16, 48]
    band_limit: 47
    noise_covariance: planck_353_ncm.bin
    covariance_product: planck_pr4
