"""The wavelet part's equations of docs/wavelets.md, written out cell by cell.

It shares no numerics with the package. It covers delta bands in rising order, power-law synchrotron
and modified-blackbody dust, with their first derivatives and the dust's second in β.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import eigh, inv, null_space

from cobaya_deltamap.base.arrays import Array
from cobaya_deltamap.data.masked_dataset import MaskedDataset
from cobaya_deltamap.physics.cmb import reference_spectra
from tests.literal.paper import columns, g

START = {"beta_s": -3.0, "beta_d": 1.55, "T_d": 20.0}
SCATTER = {"beta_s": 0.07, "beta_d": 0.05, "T_d": 2.0}
Point = Mapping[str, float]


@dataclass(frozen=True)
class Cell:
    """The `products` R, their `noise` N and their `modes` ν, at this `place` (band, region)."""

    place: tuple[int, int]
    products: Array
    noise: Array
    modes: float


class LiteralCells:
    def __init__(self, dataset: MaskedDataset) -> None:
        assert dataset.cells
        self._stored = stored = dataset.cells
        self.nu = np.array([channel.band.frequency for channel in dataset.channels])
        self.cells = [
            Cell((b, r), stored.products[b, r], stored.noise[b, r], stored.modes.item(b, r))
            for b, r in np.ndindex(stored.modes.shape)
        ]
        self.rms = np.ones(len(self.terms(self.cells[0], START)))
        self.means, self.rms = self.priors()

    def spectra(self, params: Point) -> tuple[Array, Array]:
        """A, and T: the derivatives in β_s, β_d and T_d and the second in β_d, times their rms."""
        synchrotron, by_beta_s, dust, by_beta_d, by_temperature = columns(
            self.nu, params, self.nu[0], self.nu[-1]
        ).T
        derivatives = [
            by_beta_s * SCATTER["beta_s"],
            by_beta_d * SCATTER["beta_d"],
            by_temperature * SCATTER["T_d"] * params["T_d"] / START["T_d"],
            by_beta_d * np.log(self.nu / self.nu[-1]) / 2 * SCATTER["beta_d"] ** 2,
        ]
        return np.column_stack([synchrotron, dust]), np.column_stack(derivatives)

    def cancelling(self, params: Point) -> Array:
        """Columns that span the combinations of channels without the mean spectra."""
        mean = self.spectra(params)[0]
        return null_space((mean / np.linalg.norm(mean, axis=0)).T)

    def cmb(self, cell: Cell, r: float, s: float) -> Array:
        """S 11ᵀ."""
        response = self._stored.response[cell.place]
        power = (response * reference_spectra().total(r, s)[:, : response.shape[1]]).sum()
        return power * np.ones_like(cell.noise)

    def patterns(self, cell: Cell, row: int) -> list[tuple[float, float, int]]:
        """Those of channel `row`, 0 or −1: the power in µK_RJ²·sr, the width, and the most
        derivatives that a pair can have."""
        stored, place, units = self._stored, cell.place, g(self.nu[row]) ** -2
        (band, region), regions = place, stored.modes.shape[1]
        intensity = units * stored.intensity[place][row]
        constant = units * max(cell.products[row, row] - cell.noise[row, row], 0)
        smooth = intensity * stored.windowed[place][row]
        white = intensity * stored.response[place].sum() * 4 * np.pi / 200**2
        found = [(constant, 1.5, 4), (smooth, 2.5, 4), (white, 2.5, 4)]
        if row:
            return found + [(smooth * (region < step), 0.6, 2) for step in range(1, regions)]
        ell = np.average(range(stored.needlets.shape[1]), weights=stored.needlets[band] ** 2)
        return [*found, (smooth * (60 / ell) ** 2, 1.5, 4)]

    def terms(self, cell: Cell, params: Point) -> list[tuple[Array, tuple[int, int], int]]:
        """What each amplitude x adds to C, its component and kind, and its derivatives."""
        beta_s, beta_d, temperature, second = self.spectra(params)[1].T
        pairs = [  # two columns, their number of derivatives and their channel
            (beta_s, beta_s, 2, 0),
            (beta_d, beta_d, 2, -1),
            (beta_d, temperature, 2, -1),
            (beta_d, second, 3, -1),
            (temperature, temperature, 2, -1),
            (second, second, 4, -1),
        ]
        return [
            (width**n * power * (np.outer(a, b) + np.outer(b, a)) / 2, (row, min(k, 3)), n)
            for a, b, n, row in pairs
            for k, (power, width, highest) in enumerate(self.patterns(cell, row))
            if n <= highest
        ]

    def variations(self, cell: Cell, params: Point) -> Array:
        """The matrix between channels that each amplitude adds to C, at the rms of its prior."""
        return (
            np.array([matrix for matrix, _, _ in self.terms(cell, params)])
            * self.rms[:, None, None]
        )

    def without_cmb(self) -> tuple[Array, Array]:
        """The amplitudes' Fisher matrix and their score at zero, by Fisher's scoring."""
        flat = np.column_stack([self.spectra(START)[0], np.ones(self.nu.size)])
        null = null_space((flat / np.linalg.norm(flat, axis=0)).T)
        seen = []
        for cell in self.cells:
            precision = null @ np.linalg.solve(null.T @ cell.noise @ null, null.T)
            columns = precision @ self.spectra(START)[1]
            basis = np.linalg.qr(columns / np.linalg.norm(columns, axis=0))[0]
            n, r, m = (
                basis.T @ each @ basis
                for each in (cell.noise, cell.products, self.variations(cell, START))
            )
            modes = self.effective_modes(cell, basis @ np.linalg.solve(n, basis.T), cell.noise)
            seen.append((modes, n, r, m))
        best = np.zeros(self.rms.size)
        for _ in range(150):
            fisher, score = np.zeros((best.size, best.size)), np.zeros(best.size)
            for modes, n, r, m in seen:
                inverse = np.linalg.inv(n + np.tensordot(best, m, 1))
                fisher += modes * np.einsum("kab,lba->kl", inverse @ m, inverse @ m) / 2
                score += modes * np.einsum("kab,ba->k", inverse @ m, inverse @ (r - n)) / 2
            best += (np.linalg.solve(fisher + np.eye(best.size), score) - best) / 4
        return fisher, score

    def evident_rms(self) -> Array:
        """Each group's ln w is the mean of its posterior, with the other groups held."""
        fisher, score = self.without_cmb()
        _, groups, orders = zip(*self.terms(self.cells[0], START), strict=True)
        widths, trials = dict.fromkeys(groups, 0.5), 0.5 * np.exp(np.linspace(-3, 3, 25))

        def deviance(group: tuple[int, int], width: float) -> float:
            rms = np.array([(widths | {group: width})[each] for each in groups]) ** orders
            hessian = fisher + np.diag(rms**-2.0)
            volume = np.linalg.slogdet(hessian)[1] + 2 * np.log(rms).sum()
            return volume - score @ np.linalg.solve(hessian, score) + np.log(width / 0.5) ** 2

        for group in 2 * list(widths):
            values = np.array([deviance(group, width) for width in trials])
            weights = np.exp((values.min() - values) / 2)
            widths[group] = np.exp(np.average(np.log(trials), weights=weights))
        return np.array([widths[k] ** n for k, n in zip(groups, orders, strict=True)])

    def priors(self) -> tuple[Array, Array]:
        """The mean of each amplitude's prior in units of its rms, and that rms."""
        evident, terms, found = self.evident_rms(), self.terms(self.cells[0], START), []
        typical = evident[4:7].mean()  # of β_d's variance, in its three positive patterns
        for rms, (matrix, (row, pattern), _) in zip(evident, terms, strict=True):
            of_dust, step = row == -1, (row, pattern) == (-1, 3)
            variance = of_dust and np.linalg.matrix_rank(matrix, rtol=1e-12) == 1
            widened = np.hypot(rms, 4 * typical) if step else rms
            found.append((variance and not step, widened * (6 if variance else 3)))
        means, rms = np.array(found, float).T
        return means, rms

    def covariance(self, cell: Cell, params: Point, amplitudes: Array) -> Array:
        """C."""
        varying = np.tensordot(amplitudes, self.variations(cell, params), 1)
        return cell.noise + self.cmb(cell, params["r"], params["s"]) + varying

    @cached_property
    def weights(self) -> list[Array]:
        """W: for the best amplitudes at the default spectra, and a free CMB in each band."""
        null, bands, each = self.cancelling(START), np.eye(len(self._stored.modes)), []
        for cell in self.cells:
            cmb = self.cmb(cell, 0.0, 1.0)
            of_bands = 200 * np.multiply.outer(bands[cell.place[0]], cmb)
            each.append(
                (cell, cell.noise + cmb, np.vstack([self.variations(cell, START), of_bands]))
            )
        means = np.pad(self.means, (0, len(bands)))
        best = np.zeros(means.size)
        for _ in range(100):
            fisher, score = np.eye(best.size), means.copy()
            for cell, base, changes in each:
                covariance = null.T @ (base + np.tensordot(best, changes, 1)) @ null
                inverse = null @ np.linalg.solve(covariance, null.T)
                ratios, excess = inverse @ changes, inverse @ (cell.products - base)
                fisher += cell.modes * np.einsum("kab,lba->kl", ratios, ratios) / 2
                score += cell.modes * np.einsum("kab,ba->k", ratios, excess) / 2
            best += (np.linalg.solve(fisher, score) - best) / 4
        found = []
        for cell, base, changes in each:
            values, vectors = eigh(base + np.tensordot(best, changes, 1), cell.noise)
            found.append(vectors @ np.diag(1 / np.maximum(values, 1)) @ vectors.T)
        return found

    def mean_offsets(self, params: Point, modes: Array) -> float:
        """χ² of the offsets that the residuals' correlation with the foregrounds implies."""
        mean, derivatives = self.spectra(params)
        score, information, owner = np.zeros(3), np.zeros((3, 3)), (0, 1, 1)
        for cell, count, weight in zip(self.cells, modes, self.weights, strict=True):
            fitting = np.linalg.solve(mean.T @ weight @ mean, mean.T @ weight)  # â = fitting @ m
            left = (derivatives - mean @ fitting @ derivatives).T
            # The Wiener filter, in the combinations of â whose powers and noise are diagonal
            powers, axes = eigh(fitting @ cell.products @ fitting.T, inv(mean.T @ weight @ mean))
            shares = [1 - 1 / power if power > 1 else power - 1 for power in powers]
            fitting = inv(axes.T) @ np.diag(shares) @ axes.T @ fitting
            for k in range(3):
                with_amplitude = cell.products @ fitting[owner[k]]  # ⟨m ã_k⟩
                score[k] += count * left[k] @ weight @ with_amplitude
                for j in range(3):
                    power = fitting[owner[j]] @ with_amplitude
                    information[k, j] += count * (left[k] @ weight @ left[j]) * power
        offsets = np.linalg.solve(information, score)
        return float(offsets @ np.linalg.solve(np.linalg.inv(information) + np.eye(3), offsets))

    def groups(self, cell: Cell) -> Iterator[tuple[int, Array]]:
        """Each number k > 1 of splits, and the noise of the channels that have it."""
        splits = self._stored.splits
        for k in set(splits.tolist()) - {1}:
            chosen = np.diag(1.0 * (splits == k))
            yield k, chosen @ cell.noise @ chosen

    def effective_modes(self, cell: Cell, weight: Array, covariance: Array) -> float:
        """The modes of a Wishart matrix for which tr(weight R) would scatter as much as it does."""
        added = sum(np.trace(weight @ n @ weight @ n) / (k - 1) for k, n in self.groups(cell))
        return cell.modes / (1 + added / np.trace(weight @ covariance @ weight @ covariance))

    def log_det(self, cell: Cell, basis: Array) -> float:
        """ln|R| − ln|N| for the combinations in the columns of `basis`, corrected for splits."""
        values, vectors = eigh(basis.T @ cell.products @ basis, basis.T @ cell.noise @ basis)
        if self._stored.splits.max() == 1:
            return float(np.log(values).sum())
        total = sum(np.log(x) if x > 1 else (x - 1) - (x - 1) ** 2 / 2 for x in values)
        raised = [1 + (x - 0.9) ** 2 / 0.4 if 0.9 < x < 1.1 else max(x, 1) for x in values]
        inverse = basis @ vectors @ np.diag(1 / np.array(raised)) @ vectors.T @ basis.T
        onset = 1 - np.exp(-((cell.modes / (7 * len(values))) ** 2))
        for k, noise in self.groups(cell):
            share = noise @ inverse
            lowering = (np.trace(share) ** 2 + np.trace(share @ share)) / (2 * cell.modes * (k - 1))
            total += onset * lowering
        return float(total)

    def deviance(self, params: Point, amplitudes: Array, modes: Array, spare_modes: Array) -> float:
        """−2 ln L with the modulated prior, for these amplitudes."""
        null, total = self.cancelling(params), ((amplitudes - self.means) ** 2).sum()
        seen = np.column_stack([self.spectra(params)[1], np.ones(self.nu.size)])
        for cell, count, spare in zip(self.cells, modes, spare_modes, strict=True):
            precision = null @ np.linalg.solve(null.T @ cell.noise @ null, null.T)
            seeing = np.linalg.qr(precision @ (seen / np.linalg.norm(seen, axis=0)))[0]
            covariance = self.covariance(cell, params, amplitudes)
            terms = []
            for basis in (null, seeing):
                c, r, n = (basis.T @ m @ basis for m in (covariance, cell.products, cell.noise))
                log_ratio = np.linalg.slogdet(c)[1] - np.linalg.slogdet(n)[1]
                terms.append(
                    np.trace(np.linalg.solve(c, r)) + log_ratio - self.log_det(cell, basis)
                )
            total += count * terms[1] + spare * (terms[0] - terms[1])
        return float(total + self.mean_offsets(params, modes))
