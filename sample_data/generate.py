"""Draw the sample data sets again: python sample_data/generate.py [FOLDER]."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from pelcli.spec.designs import LinearDesign, PanelDesign
from pelcli.studies.designs import draw

SEED = 1


def euler(n: int = 800, beta: float = 0.97, gamma: float = 2.0) -> pd.DataFrame:
    """Consumption growth and a return that obey the Euler equation, with lags of both.

    `ret_revised` is a lagged return mixed with today's news, and so is no valid instrument.
    """
    rng = np.random.default_rng(SEED)
    shocks, news = 0.03 * rng.standard_normal((2, n + 3))
    log_growth = 0.02 + lfilter([1], [1, -0.7], shocks)
    log_return = gamma * log_growth - np.log(beta) + news - 0.03**2 / 2
    now = pd.DataFrame({"growth": np.exp(log_growth), "ret": np.exp(log_return)})
    data = pd.concat([now, *(now.shift(lag).add_suffix(f"_{lag}") for lag in (1, 2, 3))], axis=1)
    return data.assign(ret_revised=data["ret_1"] + news).dropna(ignore_index=True)


def counts(n: int = 1000) -> pd.DataFrame:
    """Poisson counts with an endogenous regressor; the slopes are 0.5 and 0.25."""
    rng = np.random.default_rng(SEED)
    z1, w1, w2_1, w2_2, w2_3, noise, other, omitted = rng.standard_normal((8, n))
    x = 0.5 * w1 + 0.3 * (w2_1 + w2_2 + w2_3) + 0.4 * omitted + 0.3 * other
    visits = rng.poisson(np.exp(1 + 0.5 * x + 0.25 * z1 + 0.4 * omitted))
    columns = {"w1": w1, "w2_1": w2_1, "w2_2": w2_2, "w2_3": w2_3, "w3_1": omitted + noise}
    return pd.DataFrame({"visits": visits, "x": x, "z1": z1} | columns)


def samples() -> dict[str, pd.DataFrame]:
    designs = {
        "linear": LinearDesign(n=500, instruments=30, invalid=5),
        "many_instruments": LinearDesign(n=200, instruments=240, invalid=12),
        "many_controls": LinearDesign(n=200, instruments=31, invalid=5, penalized_controls=300),
        "panel": PanelDesign(n=100, moments=120, invalid=13),
    }
    drawn = {name: draw(each, np.random.default_rng(SEED)).data for name, each in designs.items()}
    return drawn | {"euler": euler(), "counts": counts()}


if __name__ == "__main__":
    folder = Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent
    for name, data in samples().items():
        data.to_csv(folder / f"{name}.csv", index=False, float_format="%.4f", lineterminator="\n")
