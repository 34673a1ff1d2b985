"""The bounded search, from a curvature that rounding has spoiled."""

import numpy as np
import pytest

from cobaya_deltamap.analysis.minimizer import minimize


@pytest.mark.parametrize("hessian", [np.ones((2, 2)), -np.eye(2)])
def test_a_curvature_that_is_not_positive_is_measured_again(hessian):
    ends = np.full(2, 9.0)
    found = minimize(lambda x: ((x - [1, 2]) ** 2).sum(), np.zeros(2), -ends, ends, hessian)
    assert found.converged
    np.testing.assert_allclose(found.x, [1, 2], atol=1e-3)
