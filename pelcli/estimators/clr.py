"""The conditional likelihood-ratio set, which holds however weak several instruments are.

With the sums g(β) (k), their covariance V, and the first stage D made independent of them,

    AR = g'V⁻¹g,   K = (g'V⁻¹D)² / D'V⁻¹D,   r = D' var(D)⁻¹ D,
    LR = (AR - r + √((AR - r)² + 4 K r)) / 2.

This is Kleibergen's (2005) statistic, and under a classical variance it is Moreira's (2003). Unlike
the Anderson-Rubin set, it pays nothing for each further instrument when they are strong.
"""

from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import eigh
from scipy.special import chdtr, ndtri, roots_legendre

from pelcli.arrays import Floats
from pelcli.confidence_set import ConfidenceSet
from pelcli.errors import WithheldError
from pelcli.estimators.anderson_rubin import set_record
from pelcli.inference.fitted import Fitted
from pelcli.inference.regression import ReducedForm
from pelcli.inference.score_test import mixed_block, scanned

_NODES, _NODE_WEIGHTS = roots_legendre(40)
# Where the test is tried first: in standard errors from LIML, and in the data's own scale.
_NEAR = np.array([-6, -3.5, -1.8, 0, 1.8, 3.5, 6])
_FAR = np.r_[-1e6, np.tan(np.linspace(-1.45, 1.45, 16)), 1e6]


def clr_sets(fitted: Fitted) -> dict[str, Any]:
    form = fitted.regression.reduced_form
    if form.n_endogenous != 1 or len(form.slopes) < 2:
        raise WithheldError("it needs one endogenous regressor and several trusted instruments")
    if form.degrees <= len(form.slopes):
        raise WithheldError("its variance has fewer degrees of freedom than there are instruments")
    return set_record(fitted, _clr_set)


def _clr_set(form: ReducedForm, position: int, level: float) -> ConfidenceSet:
    return scanned(partial(_excess, form, level), trial_values(form))


def trial_values(form: ReducedForm) -> Floats:
    """Search around two estimates: LIML has little bias, and one GMM step from it little noise."""
    on_x, on_y = form.slopes.T
    least = eigh(form.slopes.T @ form.slopes, form.residual_products)[1][:, 0]
    liml = -least[0] / least[1]
    mix = np.array([-liml, 1.0])
    variance = mixed_block(form.joint_covariance, mix, mix)
    weights = np.linalg.solve(variance, on_x)
    std_error = (weights @ on_x) ** -0.5
    stepped = weights @ on_y / (weights @ on_x)
    (xx, xy), (_, yy) = form.residual_products
    far = (xy + np.sqrt(xx * yy - xy**2) * _FAR) / xx
    return np.unique(np.r_[liml + std_error * _NEAR, stepped, far])


def _excess(form: ReducedForm, level: float, betas: Floats) -> Floats:
    """Return how far each β's p-value lies beyond the level, on the normal scale."""
    size = len(form.slopes)
    # Each rotation takes (x, y) to the error y - βx, and to the direction across it.
    rotations = np.array([[-betas, np.ones_like(betas)], [np.ones_like(betas), betas]])
    rotations = (rotations / np.hypot(1, betas)).transpose(2, 0, 1)
    pairs = np.einsum("nab,ncd->acnbd", rotations, rotations).reshape(-1, 4)
    blocks = pairs @ form.joint_covariance.transpose(0, 2, 1, 3).reshape(4, -1)
    of_sums, _, shared, of_across = blocks.reshape(4, -1, size, size)
    sums, across = (rotations @ form.slopes.T).transpose(1, 0, 2)[..., None]
    precision = np.linalg.inv(of_sums)
    regression = shared @ precision
    first_stage = across - regression @ sums
    of_first_stage = of_across - regression @ shared.mT
    distance = (sums.mT @ precision @ sums).ravel()
    weighted = first_stage.mT @ precision
    score = ((weighted @ sums) ** 2 / (weighted @ first_stage)).ravel()
    rank = np.abs(first_stage.mT @ np.linalg.solve(of_first_stage, first_stage)).ravel()
    if np.isfinite(form.degrees):
        distance, score, rank = _as_if_known(distance, score, rank, size, form.degrees)
    ratio = (distance - rank + np.sqrt((distance - rank) ** 2 + 4 * score * rank)) / 2
    accepted = _probability(np.maximum(ratio, 1e-12), rank, size).clip(max=1 - 1e-9)
    return ndtri((1 + accepted) / 2) - ndtri((1 + level) / 2)


def _as_if_known(
    distance: Floats, score: Floats, rank: Floats, size: int, degrees: float
) -> tuple[Floats, Floats, Floats]:
    """Undo what an estimated V adds to AR, K and r.

    J = AR - K is Hotelling's T², and K/(ν + J) an F (Hwang and Sun 2018). Bartlett's logarithm
    makes each a χ². r inverts a conditional covariance, whose mean is ν/(ν - 2k - 1) too large.
    """
    surplus = distance - score
    score = (degrees - size + 0.5) * np.log1p(score / (degrees + surplus))
    surplus = (degrees - (size - 1) / 2) * np.log1p(surplus / degrees)
    return score + surplus, score, rank * max(1 - (2 * size + 1) / degrees, 0)


def _probability(ratio: Floats, rank: Floats, size: int) -> Floats:
    """Return P(LR ≤ ratio | r): that of N² + χ²(k - 1) · ratio/(ratio + r) ≤ ratio, over N."""
    angles = (_NODES + 1) * np.pi / 4
    reach = np.sqrt(np.minimum(ratio, 64.0))[:, None]
    normals = reach * np.sin(angles)
    room = (1 - normals**2 / ratio[:, None]) * (ratio + rank)[:, None]
    density = np.exp(-(normals**2) / 2) * reach * np.cos(angles) * np.sqrt(np.pi / 8)
    return (chdtr(size - 1, room) * density) @ _NODE_WEIGHTS
