"""The efficient combination of a set of moments, which EL attains."""

import numpy as np

from pelcli.arrays import Floats, Indices, checked_inverse
from pelcli.estimators.estimates import WithheldError
from pelcli.models.protocol import MomentModel, MomentValues


def efficient_loadings(
    model: MomentModel, values: MomentValues, moments: Indices, parameters: Indices
) -> Floats:
    """Return L = (D'V⁻¹D)⁻¹D'V⁻¹, so that θ̂ - θ ≈ -L mean g (Hansen 1982).

    D (k, p) and V (k, k) are the chosen moments' mean Jacobian and mean square. L is (p, r), and
    zero for the other moments.
    """
    weights = model.equal_weights
    jacobian = values.jacobian(weights, moments, parameters)
    try:
        weighted = checked_inverse(values.gram(moments, np.sqrt(weights))) @ jacobian
    except np.linalg.LinAlgError:
        raise WithheldError(f"the covariance of its {len(moments):,} moments is singular") from None
    loadings = np.zeros((len(parameters), model.n_moments))
    try:
        loadings[:, moments] = checked_inverse(jacobian.T @ weighted) @ weighted.T
    except np.linalg.LinAlgError:
        raise WithheldError("its moments do not identify every parameter") from None
    return loadings


def scores(
    model: MomentModel, values: MomentValues, loadings: Floats
) -> tuple[Floats, Floats | None]:
    """Write -loadings @ mean g as effective instruments (m, rows) and a residual."""
    return values.by_row.columns.combine(-loadings / model.n_obs), values.by_row.residual
