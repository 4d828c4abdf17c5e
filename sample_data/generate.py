"""Draw the sample data sets again: python sample_data/generate.py [FOLDER]."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from pelcli.spec.designs import LinearDesign, PanelDesign, SystemDesign
from pelcli.studies.designs import draw
from pelcli.studies.systems import draw_system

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


def judges(n: int = 6000, n_judges: int = 20) -> pd.DataFrame:
    """Detention raises the chance of conviction by 0.2. Judge 7 also raises it directly."""
    rng = np.random.default_rng(SEED)
    judge = rng.integers(0, n_judges, n)
    severity = rng.uniform(size=n)
    detained = severity > np.linspace(0.85, 0.15, n_judges)[judge]
    chance = 0.1 + 0.2 * detained + 0.3 * severity + 0.25 * (judge == 6)
    columns = {"convicted": rng.uniform(size=n) < chance, "detained": detained, "judge": judge + 1}
    return pd.DataFrame(columns | {"week": rng.integers(1, 101, n)}).astype(int)


def shift_share(n: int = 600, n_industries: int = 20) -> pd.DataFrame:
    """Employment growth raises wage growth by 0.5. Places with industry 3 differ otherwise."""
    rng = np.random.default_rng(SEED)
    shares = rng.multinomial(200, rng.dirichlet(np.ones(n_industries), n)) / 200
    shocks = rng.standard_normal(n_industries)
    shocks[2] = shocks.mean()
    bartik = shares @ shocks
    demand, other = 0.3 * rng.standard_normal((2, n))
    employment = bartik + 0.5 * demand + other
    wage = 0.5 * employment + demand + 2 * shares[:, 2]
    data = pd.DataFrame({"wage": wage, "employment": employment, "bartik": bartik})
    named = pd.DataFrame(shares, columns=[f"share_{at + 1}" for at in range(n_industries)])
    return data.assign(state=np.arange(n) // 10 + 1).join(named)


def firms(n: int = 500, n_quarters: int = 8) -> pd.DataFrame:
    """Sales have persistence 0.5, and rise by 0.3 with adverts, which follow past luck.

    The first three firms lack one quarter.
    """
    rng = np.random.default_rng(SEED)
    n_steps = n_quarters + 50
    effect = 0.5 * rng.standard_normal((n, 1))
    luck, noise = rng.standard_normal((2, n, n_steps))
    adverts = lfilter([1], [1, -0.5], noise + effect) + lfilter([0, 0.4], [1, -0.5], luck)
    sales = lfilter([1], [1, -0.5], 0.3 * adverts + effect + luck)
    quarters = pd.period_range("2021q1", periods=n_quarters, freq="Q").strftime("%Yq%q")
    rows = pd.MultiIndex.from_product([range(1, n + 1), quarters], names=["firm", "quarter"])
    series = {"sales": sales, "adverts": adverts}
    data = pd.DataFrame(
        {name: each[:, -n_quarters:].ravel() for name, each in series.items()}, rows
    )
    return data.reset_index().query("firm > 3 or quarter != '2021q4'").reset_index(drop=True)


def variants(size: int = 60, n_invalid: int = 8, effect: float = 0.3) -> pd.DataFrame:
    """Published estimates in TwoSampleMR's columns. The last variants also act on the outcome."""
    rng = np.random.default_rng(SEED)
    exposure_errors = rng.uniform(0.002, 0.005, size)
    outcome_errors = 2 * exposure_errors
    on_exposure = exposure_errors * (6 + rng.exponential(4, size))
    direct = outcome_errors * np.r_[np.zeros(size - n_invalid), np.linspace(2, 7, n_invalid)]
    signs = rng.choice([-1, 1], size)
    alleles = np.array([rng.permutation(list("ACGT"))[:2] for _ in range(size)]).T
    columns = {"SNP": [f"v{at + 1}" for at in range(size)]}
    for side, means, errors in (
        ("exposure", on_exposure, exposure_errors),
        ("outcome", effect * on_exposure + direct, outcome_errors),
    ):
        columns |= {f"effect_allele.{side}": alleles[0], f"other_allele.{side}": alleles[1]}
        columns |= {f"beta.{side}": signs * rng.normal(means, errors), f"se.{side}": errors}
    return pd.DataFrame(columns).assign(mr_keep=True)


def samples() -> dict[str, pd.DataFrame]:
    designs = {
        "linear": LinearDesign(n=500, instruments=30, invalid=5),
        "many_instruments": LinearDesign(n=200, instruments=240, invalid=12),
        "many_controls": LinearDesign(n=200, instruments=31, invalid=5, penalized_controls=300),
        "panel": PanelDesign(n=100, moments=120, invalid=13),
    }
    drawn = {name: draw(each, np.random.default_rng(SEED)).data for name, each in designs.items()}
    return drawn | {
        "euler": euler(),
        "counts": counts(),
        "firms": firms(),
        "judges": judges(),
        "variants": variants(),
        "pricing": draw_system(
            SystemDesign(kind="pricing", n=1200), np.random.default_rng(SEED)
        ).data,
        "shift_share": shift_share(),
    }


if __name__ == "__main__":
    folder = Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent
    for name, data in samples().items():
        data.to_csv(folder / f"{name}.csv", index=False, float_format="%.4f", lineterminator="\n")
