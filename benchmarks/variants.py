"""How often each method covers, from published estimates alone.

python benchmarks/variants.py [DRAWS]
"""

import sys
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import pelcli

EFFECT = 0.2
METHODS = ("ivw", "egger", "weighted_median", "weighted_mode")


@dataclass(frozen=True)
class Design:
    """A variant's t-ratio for an exposure is `least` plus an exponential with the mean `spread`.

    `invalid` of them are `off` by so many standard errors: all equally, by anything up to twice
    that (`scattered`), or in proportion to their strength (`confounded`). A share are
    `idle`, with a tenth of the strength.
    """

    size: int = 80
    invalid: int = 0
    off: float = 0.0
    pattern: str = "equal"
    least: float = 5.5
    spread: float = 2.5
    exposures: int = 1
    overlap: float = 0.0
    idle: float = 0.0

    def draw(self, rng: np.random.Generator) -> tuple[dict[str, Any], pd.DataFrame]:
        strengths = self.least + rng.exponential(self.spread, (self.exposures, self.size))
        strengths[1:] *= rng.uniform(-1, 1, strengths[1:].shape)
        if self.idle:
            strengths[:, rng.random(self.size) < self.idle] /= 10
        shapes = {
            "equal": 1,
            "scattered": rng.uniform(0, 2, self.size),
            "confounded": strengths[0] / strengths[0].mean(),
        }
        direct = self.off * shapes[self.pattern] * (np.arange(self.size) < self.invalid)
        own, *noises = rng.standard_normal((1 + self.exposures, self.size))
        noise = self.overlap * noises[0] + np.sqrt(1 - self.overlap**2) * own
        data = {f"x{at}": each for at, each in enumerate(strengths + noises)}
        data["y"] = EFFECT * strengths.sum(axis=0) + 2 * (direct + noise)
        model = {
            "kind": "summary_iv",
            "outcome": {"estimate": "y", "std_error": "two"},
            "endogenous": {
                name: {"estimate": name, "std_error": "one"} for name in list(data)[:-1]
            },
            "error_correlation": self.overlap,
        }
        return {"model": model}, pd.DataFrame(data).assign(one=1.0, two=2.0)


DESIGNS = {
    "80 valid": Design(),
    "16 off by 8": Design(invalid=16, off=8),
    "16 off by 2": Design(invalid=16, off=2),
    "24 off by 0 to 6": Design(invalid=24, off=3, pattern="scattered"),
    "24 off by about 2.5, the strong ones more": Design(invalid=24, off=2.5, pattern="confounded"),
    "60, of which 21 agree on another value": Design(60, 21, 10, "confounded"),
    "6 strong, 2 off by 4": Design(6, 2, 4, least=15, spread=7),
    "400 weak, 40 off by 0 to 6": Design(400, 40, 3, "scattered", least=0.5, spread=2),
    "600, of which 30 are strong; 85 off by 1": Design(600, 85, 1, idle=0.95),
    "Two exposures, 8 off by 3": Design(invalid=8, off=3, exposures=2),
    "One sample, 200 weak, 10 off by 3": Design(200, 10, 3, least=0.5, spread=2, overlap=0.7),
}


def outcome(design: Design, number: int) -> list[tuple[bool, float]]:
    """Say whether each method covers, and give its width: the two sets first."""
    spec, data = design.draw(np.random.default_rng(number))
    result = pelcli.estimate(spec | {"inference": {"max_invalid": design.invalid}}, data).to_dict()
    records = [result["tolerant"], pelcli.select(spec, data).to_dict()["tolerant"]]
    sets = [
        next(
            each["pieces"]
            for each in record["curve"]
            if each["max_invalid"] == record["max_invalid"]
        )
        for record in records
    ]
    rows = {row["method"]: row for row in result["estimates"] if row["parameter"] == "x0"}
    sets += [[[rows[each]["ci_lower"], rows[each]["ci_upper"]]] for each in METHODS if each in rows]
    ends = [np.array(each, float).reshape(-1, 2) for each in sets]
    ends = [np.where(np.isnan(each), [-np.inf, np.inf], each) for each in ends]
    return [
        (any(low <= EFFECT <= high for low, high in each), np.ptp(each) if len(each) else 0.0)
        for each in ends
    ]


if __name__ == "__main__":
    draws = int(sys.argv[1]) if sys.argv[1:] else 500
    print("| design | true s | default s | IVW | MR-Egger | weighted median | weighted mode |")
    print("| --- |" + " --: |" * 6)
    for name, design in DESIGNS.items():
        outcomes = Parallel(-1)(delayed(outcome)(design, each) for each in range(draws))
        covered, widths = np.array(outcomes).T
        cells = [
            f"{one.mean():.3f} ({np.median(other):.2f})"
            for one, other in zip(covered, widths, strict=True)
        ]
        print(f"| {name} | {' | '.join(cells)} |" + " |" * (6 - len(cells)), flush=True)
