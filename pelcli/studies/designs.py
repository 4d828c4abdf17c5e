"""Drawing data from the paper's designs and the stress designs."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from pelcli.arrays import Floats
from pelcli.reading.memory import require_memory
from pelcli.spec.designs import SEVERITIES, LinearDesign, PanelDesign

_SLOPE = 0.5
_FIRST_STAGE_CONTROL = 0.8


@dataclass(frozen=True)
class Draw:
    """A data set, the spec that fits it, and the truth that only a simulation knows.

    `targets` are the parameters studied by default. `oracle` and `controls` name the
    instruments and the controls of the paper's oracle 2SLS.
    """

    data: pd.DataFrame
    spec: dict[str, Any]
    truth: dict[str, float]
    targets: list[str]
    invalid: list[str]
    controls: list[str] = field(default_factory=list)
    oracle: list[str] = field(default_factory=list)


def draw(design: LinearDesign | PanelDesign, rng: np.random.Generator) -> Draw:
    return _panel(design, rng) if isinstance(design, PanelDesign) else _linear(design, rng)


def numbered(prefix: str, count: int, first: int = 1) -> list[str]:
    return [f"{prefix}_{index}" for index in range(first, first + count)]


def _violations(moments: list[str], values: Floats) -> dict[str, float]:
    return {f"xi[{name}]": value for name, value in zip(moments, values.tolist(), strict=True)}


def _linear(design: LinearDesign, rng: np.random.Generator) -> Draw:
    require_memory(design.n, design.instruments + design.penalized_controls)
    cluster = np.arange(design.n) // design.cluster_size

    def normals(count: int) -> Floats:
        own = rng.standard_normal((count, design.n))
        if design.cluster_size == 1:
            return own
        shared = rng.standard_normal((count, cluster[-1] + 1))[:, cluster]
        share = design.cluster_correlation
        return np.sqrt(share) * shared + np.sqrt(1 - share) * own

    z1, z2, w1, error, other_error = normals(5)
    first_stage_error = (
        design.endogeneity * error + np.sqrt(1 - design.endogeneity**2) * other_error
    )
    if design.heteroskedastic:
        error = error * np.sqrt((1 + w1**2) / 2)
    w2 = normals(design.instruments - design.invalid - 1)
    n_relevant = len(w2) if design.relevant is None else design.relevant
    first, last = design.delta or SEVERITIES[design.severity]
    delta = np.linspace(first, last, design.invalid)
    # Each has its own noise. With one for all, as the paper prints it, they would have rank 2.
    w3 = delta[:, None] * error + normals(design.invalid)
    extra = normals(design.penalized_controls)

    controls = 1 + z1 + z2 + extra[: design.relevant_controls].sum(axis=0)
    strength = np.linspace(design.strength[0], design.strength[1], n_relevant)
    x = design.valid_strength * w1 + strength @ w2[:n_relevant]
    x += _FIRST_STAGE_CONTROL * controls + first_stage_error
    y = _SLOPE * (x + controls) + error

    groups = {"w2": w2, "w3": w3, "c": extra}
    names = {prefix: numbered(prefix, len(group)) for prefix, group in groups.items()}
    data = pd.DataFrame(
        np.vstack([y, x, z1, z2, w1, w2, w3, extra]).T,
        columns=["y", "x", "z1", "z2", "w1", *names["w2"], *names["w3"], *names["c"]],
        copy=False,
    )
    spec: dict[str, Any] = {
        "model": {"outcome": "y", "endogenous": ["x"], "controls": ["z1", "z2"]},
        "instruments": {
            "valid": ["w1"],
            "uncertain": [f"{prefix}_*" for prefix in ("w2", "w3") if names[prefix]],
        },
    }
    true_controls = ["z1", "z2", *names["c"][: design.relevant_controls]]
    if design.known_controls:
        spec["model"]["controls"] = true_controls
    elif design.penalized_controls:
        spec["model"]["penalized_controls"] = ["c_*"]
    if design.cluster_size > 1:
        data["cluster"] = cluster + 1
        spec["inference"] = {"cluster": "cluster"}
    strongest = np.argsort(-np.abs(strength), kind="stable")[: design.n // 10]
    return Draw(
        data,
        spec,
        truth=dict.fromkeys(names["c"], 0.0)
        | dict.fromkeys(["x", *true_controls, "const"], _SLOPE)
        # ξ belongs to the observation, which is a cluster's sum.
        | _violations(
            names["w2"] + names["w3"],
            np.r_[np.zeros(len(w2)), delta] * design.n / (cluster[-1] + 1),
        ),
        targets=["x", "z1", "z2"],
        controls=true_controls,
        invalid=[name for name, each in zip(names["w3"], delta, strict=True) if each],
        oracle=["w1", *(names["w2"][index] for index in strongest)],
    )


def _panel(design: PanelDesign, rng: np.random.Generator) -> Draw:
    require_memory(design.n, design.moments)
    periods = np.arange(design.moments + 1)
    effect = 1 + rng.standard_normal((design.n, 1))
    error = (effect - 1 + rng.standard_normal((design.n, len(periods)))) / np.sqrt(2)
    shift = np.where(periods > design.moments - design.invalid, design.shift, 0.0)
    outcomes = 2 * expit(-design.beta1 * periods) * effect + design.beta2 + shift + error
    names = numbered("y", len(periods), first=0)
    spec = {
        "model": {"kind": "panel_decay", "periods": ["y_*"]},
        "moments": {"valid": names[1 : design.valid + 1], "uncertain": "rest"},
    }
    truth = {"beta1": design.beta1, "beta2": design.beta2}
    invalid = [names[period] for period in np.flatnonzero(shift)]
    return Draw(
        pd.DataFrame(outcomes, columns=names),
        spec,
        truth | _violations(names, shift),
        list(truth),
        invalid,
    )
