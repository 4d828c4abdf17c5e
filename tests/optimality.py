"""The optimality conditions, recomputed from reported numbers with none of pel's code."""

import numpy as np


def penalty_slope(kind, size, level):
    if kind == "l1":
        return np.full_like(size, level)
    if kind == "mcp":
        return np.maximum(level - size / 3, 0)
    return np.where(size <= level, level, np.maximum(3.7 * level - size, 0) / 2.7)


def distance_to_subgradient(force, x, kind, level):
    slope = penalty_slope(kind, np.abs(x), level)
    return np.where(
        x == 0, np.maximum(np.abs(force) - level, 0), np.abs(force - slope * np.sign(x))
    )


def largest_violation(result, g, jacobian, free=slice(None)):
    """`g` is n x r at the PEL estimate, and `jacobian` is n x r x p, in the user's units."""
    moments, kinds = result.moments, result.to_dict()["spec"]["penalty"]
    chosen = result.tuning[result.tuning["chosen"]].iloc[0]
    xi, multiplier, scale = (moments[key].to_numpy() for key in ("xi", "multiplier", "scale"))
    valid, uncertain = ((moments["role"] == role).to_numpy() for role in ("valid", "uncertain"))

    h = g - xi
    denominators = 1 + h @ multiplier
    assert denominators.min() > 0
    weights = 1 / (len(g) * denominators)
    eta = weights @ h / scale
    on_lambda = distance_to_subgradient(eta, multiplier * scale, kinds["multiplier"], chosen["nu"])
    on_xi = distance_to_subgradient(
        weights.sum() * multiplier * scale, xi / scale, kinds["auxiliary"], chosen["pi"]
    )
    on_theta = np.einsum("i,ijk,j->k", weights, jacobian, multiplier)[free]
    return np.abs(np.r_[eta[valid], on_lambda[~valid], on_xi[uncertain], on_theta]).max()


def linear_moments(result, data, outcome="y"):
    """Return the moments and their derivatives at a linear model's PEL estimate."""
    data = data.assign(const=1.0)
    theta = result.estimates.query("method == 'pel'").set_index("parameter")["estimate"]
    x, z = data[theta.index].to_numpy(), data[result.moments["moment"]].to_numpy()
    residual = data[outcome].to_numpy() - x @ theta.to_numpy()
    return z * residual[:, None], -z[:, :, None] * x[:, None, :]
