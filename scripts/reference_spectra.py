"""Print the table that cobaya_deltamap/physics/reference_spectra.txt holds.

The table fixes the normalization of the `marginal` determinant and the simulated skies, so
replacing it changes users' results.
"""

import sys

import camb
import numpy as np

from cobaya_deltamap.physics.cmb import PAPER_COSMOLOGY, REFERENCE_LMAX, run_camb

if __name__ == "__main__":
    spectra = run_camb({"lmax": 3000, "Accuracy.AccurateBB": False}, REFERENCE_LMAX)
    # CAMB's tensors stop at ℓ = 600 unless it is told otherwise.
    farther = run_camb({"max_l_tensor": 1500, "max_eta_k_tensor": 3000}, REFERENCE_LMAX)
    spectra["tensor"][400:] = farther["tensor"][400:]
    columns = np.hstack([spectra["lensed_scalar"][:, 1:3], spectra["tensor"][:, 1:3]])
    np.savetxt(
        sys.stdout,
        np.column_stack([np.arange(len(columns)), columns * (1e6 * spectra["T_cmb"]) ** 2]),
        fmt=["%d"] + 4 * ["%.7e"],
        header=f"Raw C_ell in uK^2 from CAMB {camb.__version__}; tensors at r = 1, n_t = 0\n"
        f"{PAPER_COSMOLOGY}\nell scalar_EE lensing_BB tensor_EE tensor_BB",
    )
