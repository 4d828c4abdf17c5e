"""A model of one's own. plugin.yaml runs it."""

import numpy as np

import pelcli


@pelcli.register("median_iv", parameters={"x": 0, "z1": 0, "z2": 0, "const": 0})
def median_iv(theta, data, bandwidth=1.0):
    """Smoothed median IV: instruments times a soft sign of the residual."""
    fitted = theta["const"] + sum(theta[name] * data[name] for name in ("x", "z1", "z2"))
    sign = np.tanh((data["y"] - fitted) / bandwidth)
    return {"const": sign} | {name: data[name] * sign for name in data if name[0] in "zw"}
