"""Sums whose distribution is known exactly."""

import numpy as np

from pelcli.tolerance.sums import Sums

SIZE = 0.05


def normal_sums(rng, strengths, shifts=0.0, trusted=0, shared=0.0, degrees=np.inf):
    """Draw independent sums with known forms. The true θ is zero, and `strengths` are (q, K).

    `shared` is the correlation that the combinations claim between any two sums.
    """
    strengths = np.atleast_2d(strengths)
    count, size = strengths.shape
    deviations = rng.uniform(0.5, 2, size)
    correlations = rng.uniform(0.2, 0.6, size)[:, None, None]
    forms = correlations + (1 - correlations) * np.eye(1 + count)
    noise = (np.linalg.cholesky(forms) @ rng.normal(size=(size, 1 + count, 1)))[..., 0].T
    values = (np.vstack([np.broadcast_to(shifts, size), strengths]) + noise) * deviations
    forms = forms * deviations[:, None, None] ** 2

    def combination(coefficients, point):
        terms = coefficients * np.sqrt(forms @ point @ point)
        variances = (1 - shared) * (terms**2).sum(1) + shared * terms.sum(1) ** 2
        return variances, np.full(len(coefficients), degrees)

    return Sums(values, forms, forms, combination, np.zeros(size), trusted)


def exact_sums(estimates, strengths, trusted=0):
    """Sums with no noise and unit variances, each of which points to its own estimate."""
    strengths = np.asarray(strengths, float)
    forms = np.tile(np.eye(2), (len(strengths), 1, 1))

    def combination(coefficients, point):
        return (coefficients**2).sum(1) * (point @ point), np.full(len(coefficients), np.inf)

    values = np.array([strengths * estimates, strengths])
    return Sums(values, forms, forms, combination, 0 * strengths, trusted)
