"""The benchmarks. Each yields lines of (what, figure), and raises if the answers disagree."""

import os
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
import yaml
from earlier import source_at, timed_fit, worker
from measure import in_turn, peak_bytes, ratio, seconds
from variants import Design

import pelcli
from pelcli.diagnostics.meaning import leak_doubts
from pelcli.engine.multipliers import InnerProblem, solve_multipliers
from pelcli.engine.scaling import measure_scale
from pelcli.engine.tuning import AUTO_NU, AUTO_PI, noise_level
from pelcli.estimators import methods
from pelcli.estimators.estimates import Estimates
from pelcli.estimators.pel import trusted_el
from pelcli.estimators.ppel import ppel
from pelcli.estimators.tolerant import tolerant
from pelcli.inference.fitted import Fitted
from pelcli.models.protocol import DenseArray
from pelcli.pipeline import fit as fit_model
from pelcli.pipeline import open_job, prepare
from pelcli.spec.designs import DynamicDesign, LinearDesign, SystemDesign
from pelcli.studies.designs import Draw, draw
from pelcli.studies.dynamic import draw_dynamic
from pelcli.studies.systems import draw_system
from pelcli.threads import single_blas_thread

ROOT = Path(__file__).parent.parent
MANY_INSTRUMENTS = ROOT / "specs" / "many_instruments.yaml"
FIRST_RELEASE = "9a3c446"
CLASSICAL_METHODS = ("ols", "liml", "stages", "clr")
Lines = Iterator[tuple[str, str]]


class AbsentError(Exception):
    """A peer or a data set is not on this machine."""


def _require(package: str) -> None:
    if find_spec(package) is None:
        raise AbsentError(f"{package} is not installed")


def _require_r(package: str) -> None:
    probe = ["Rscript", "-e", f"library({package})"]
    if not shutil.which("Rscript") or subprocess.run(probe, capture_output=True).returncode:
        raise AbsentError(f"R's {package} is not installed")


def _draw(seed: int = 0, **settings: Any) -> Draw:
    return draw(LinearDesign(**settings), np.random.default_rng(seed))


def _sized(n_rows: int, n_moments: int, seed: int = 0) -> Draw:
    invalid = max(n_moments // 50, 5)
    return _draw(seed, n=n_rows, instruments=n_moments - 3, invalid=invalid, relevant=40)


def _slope(result: pelcli.Result, method: str) -> float:
    return result.estimates[result.estimates["method"] == method]["estimate"].iloc[0]


def _race(peer: str, ours: float, theirs: float) -> tuple[str, str]:
    return f"against {peer}", f"{theirs / ours:.1f} times as fast ({ours:.3g} s, {theirs:.3g} s)"


def _agreement(what: str, ours: float, theirs: float, tolerance: float) -> tuple[str, str]:
    if not abs(ours - theirs) <= tolerance:
        raise AssertionError(f"{what} differs from the peer's: {ours!r} against {theirs!r}")
    return what, f"agrees to {abs(ours - theirs):.0e}"


def plain_el() -> Lines:
    """Plain EL, 1,000 rows and 33 moments"""
    _require_r("gmm")
    drawn = _draw(n=1000, instruments=30, invalid=0)
    spec = drawn.spec | {"instruments": {"valid": "w*"}}
    fit = partial(pelcli.estimate, spec, drawn.data)
    with tempfile.TemporaryDirectory() as folder:
        drawn.data.to_csv(path := Path(folder, "data.csv"), index=False)
        command = ["Rscript", Path(__file__).parent / "gel.R", path]
        runs = [subprocess.check_output(command).split() for _ in range(3)]
    theirs, slope = np.median(np.array(runs, dtype=float), axis=0)

    def el_alone() -> None:
        """Do what gel does: from a table to the estimate and its standard errors."""
        job = open_job(spec, drawn.data)
        with single_blas_thread():
            trusted_el(fit_model(job.spec, prepare(job)))

    yield _race("gel, EL and its standard errors", seconds(el_alone, 51), theirs)
    yield _race("gel, with all else that pel gives", seconds(fit, 51), theirs)
    # gel stops at Nelder-Mead's default tolerance.
    yield _agreement("the slope", _slope(fit(), "el"), slope, 1e-4)


def whole_fit() -> Lines:
    """Whole fit at 1,000 rows and 35 moments, against one IVGMMCUE, over 20 draws"""
    _require("linearmodels")
    from linearmodels import IVGMMCUE

    def cue(data: pd.DataFrame) -> None:
        exogenous = data[["z1", "z2"]].assign(const=1.0)
        IVGMMCUE(data["y"], exogenous, data["x"], data.filter(like="w")).fit()

    for name, invalid in (("the paper's design, 6 invalid", 6), ("all valid", 0)):
        pairs = []
        for seed in range(20):
            drawn = _draw(seed, n=1000, instruments=32, invalid=invalid)
            ours = partial(pelcli.estimate, drawn.spec, drawn.data)
            pairs += in_turn(ours, partial(cue, drawn.data), 3)
        yield name, ratio(pairs)


def first_release() -> Lines:
    """Whole fit against release 1.0, which gave far less"""
    paper = [_draw(seed, n=200, instruments=240, invalid=12) for seed in range(20)]
    try:
        with source_at(FIRST_RELEASE) as source:
            yield "200 x 240, 20 draws", _against(source, paper, repeats=3)
            wide = [_sized(500, 10_000, seed) for seed in range(5)]
            yield "500 x 10,000, 5 draws", _against(source, wide, repeats=2)
            tall = [_sized(200_000, 50, seed) for seed in range(5)]
            yield "200,000 x 50, 5 draws", _against(source, tall, repeats=2)
            yield "1,000,000 x 50", _against(source, [_sized(1_000_000, 50)], repeats=5)
    except (subprocess.CalledProcessError, FileNotFoundError):
        raise AbsentError("this is not a git clone with its history") from None


def _against(source: Path, draws: list[Draw], repeats: int) -> str:
    pairs = []
    with tempfile.TemporaryDirectory() as folder, worker(ROOT) as ours, worker(source) as theirs:
        for number, drawn in enumerate(draws):
            np.save(path := Path(folder, f"{number}.npy"), drawn.data.to_numpy().T)
            fit = partial(timed_fit, path, list(drawn.data), drawn.spec)
            runs = [
                [each.submit(fit).result() for each in (ours, theirs)] for _ in range(repeats + 1)
            ]
            pairs += [(first[0], second[0]) for first, second in runs[1:]]
            if number == 0:
                memory = runs[0][0][1] / runs[0][1][1]
    return f"{ratio(pairs)}, {memory:.2f} times the peak memory"


def wide_sample() -> Lines:
    """200 rows and 240 instruments"""
    data = pd.read_csv(ROOT / "sample_data" / "many_instruments.csv")
    yield "whole fit", f"{seconds(partial(pelcli.estimate, MANY_INSTRUMENTS, data), 21):.3f} s"
    yield "with reading the CSV", f"{seconds(partial(pelcli.estimate, MANY_INSTRUMENTS), 21):.3f} s"
    _require("cvxpy")
    import cvxpy

    model = prepare(open_job(MANY_INSTRUMENTS, data)).model
    theta, u, penalized = model.parameters.starts[0], noise_level(model), model.roles > 0
    moments = model.at(theta).block(np.arange(model.n_moments))
    moments /= measure_scale(model, theta).moments[:, None]
    l1, box = AUTO_NU * u * penalized, np.where(penalized, AUTO_PI[-1] * u, np.inf)
    problem = InnerProblem(model.n_obs, 1.0, l1, box, np.ones(model.n_moments))

    def ours() -> float:
        return solve_multipliers(DenseArray(moments), problem, np.zeros_like(l1)).objective

    def theirs() -> float:
        multipliers = cvxpy.Variable(len(l1))
        gain = cvxpy.sum(cvxpy.log(1 + multipliers @ moments)) / model.n_obs
        bounds = [cvxpy.abs(multipliers[penalized]) <= box[penalized]]
        peer = cvxpy.Problem(cvxpy.Maximize(gain - l1 @ cvxpy.abs(multipliers)), bounds)
        return peer.solve(cvxpy.CLARABEL, tol_gap_abs=1e-9, tol_gap_rel=1e-9, tol_feas=1e-9)

    with single_blas_thread():
        ours_seconds = seconds(ours, 51)
    yield _race("cvxpy with Clarabel, inner problem", ours_seconds, seconds(theirs))
    yield _agreement("the objective", ours(), theirs(), 1e-8)


def _census_ours(path: Path, rows: int | None = None, **sections: Any) -> pelcli.Result:
    spec = open_job(ROOT / "specs" / "published" / "quarter_of_birth.yaml", path).spec
    data = pd.read_parquet(path)
    document = spec.model_dump(by_alias=True, exclude_defaults=True) | sections
    return pelcli.estimate(document, data.sample(rows, random_state=0) if rows else data)


def _census_theirs(path: Path, rows: int | None = None) -> tuple[float, float]:
    """Return the seconds of the fit alone, without building the dummies, and the slope."""
    from linearmodels import IV2SLS

    data = pd.read_parquet(path)
    data = data.sample(rows, random_state=0) if rows else data
    controls = pd.get_dummies(data["yob"], prefix="yob", dtype=float)
    cells = pd.get_dummies(
        100_000 * data["qob"].astype(int) + data["yob"], prefix="cell", dtype=float
    )
    start = time.perf_counter()
    fit = IV2SLS(data["lwage"], controls, data["educ"].astype(float), cells.iloc[:, 10:]).fit()
    return time.perf_counter() - start, fit.params["educ"]


def census() -> Lines:
    """Whole fit on the 1970 census extract, 247,199 rows and 30 instruments"""
    _require("linearmodels")
    path = _reference("ak70.parquet")
    theirs, slope = min(_census_theirs(path) for _ in range(2))
    yield _race("one IV2SLS fit", seconds(partial(_census_ours, path), 3), theirs)
    peaks = [
        peak_bytes(partial(fit, path, 3000), partial(fit, path)) / 2**20
        for fit in (_census_ours, _census_theirs)
    ]
    yield (
        "peak memory",
        "{:.2f} of the peer's ({:.0f} MiB, {:.0f} MiB)".format(peaks[0] / peaks[1], *peaks),
    )
    all_valid = _census_ours(path, instruments={"valid": {"interact": ["qob", "yob"]}})
    yield _agreement("2SLS on all 30", _slope(all_valid, "2sls"), slope, 1e-8)


def _reference(name: str) -> Path:
    path = Path(os.environ.get("PEL_REFERENCE_DATA", ""), name)
    if not path.exists():
        raise AbsentError(f"PEL_REFERENCE_DATA names no folder with {name}")
    return path


def _study(name: str) -> dict[str, Any]:
    return yaml.safe_load((ROOT / "specs" / "published" / f"{name}.yaml").read_text("utf-8"))


def _whole_process(spec: dict[str, Any], path: Path) -> str:
    """Measure the peak of a process that does nothing else, its interpreter included."""
    return f"{peak_bytes(None, partial(pelcli.estimate, spec, path)) / 2**20:.0f} MiB"


def patents() -> Lines:
    """Patent examiners: 34,435 rows and 2,779 fixed effects"""
    _require("pyfixest")
    from pyfixest import feols

    path, spec = _reference("patent_examiners.parquet"), _study("patent_examiners")
    data = pd.read_parquet(path)
    alone = spec | {
        "model": spec["model"] | {"categorical": []},
        "instruments": {"valid": "lenience"},
    }
    formula = "ln_total_patents_appl ~ 1 | ind_year | dallowed ~ lenience"
    ours, theirs = (
        partial(pelcli.estimate, alone, data),
        partial(feols, formula, data, vcov={"CRV1": "gau"}),
    )
    with warnings.catch_warnings(action="ignore"):
        yield _race("pyfixest, with no uncertain ones", seconds(ours, 21), seconds(theirs, 21))
        yield _agreement("2SLS", _slope(ours(), "2sls"), theirs().coef().iloc[0], 1e-8)
    unclustered = spec | {"inference": {}}
    start = time.perf_counter()
    peak = _whole_process(unclustered, path)
    yield "with 5,915 examiner dummies, unclustered", f"{time.perf_counter() - start:.0f} s, {peak}"


def census_1980() -> Lines:
    """Whole fit on the 1980 census extract, 329,509 rows and 180 instruments"""
    _require("pyfixest")
    from pyfixest import feols

    path, spec = _reference("ak80.parquet"), _study("quarter_of_birth_1980")
    data = pd.read_parquet(path)
    ours = seconds(partial(pelcli.estimate, spec, data), 3)
    yield "peak memory of the process", _whole_process(spec, path)
    quarters = pd.get_dummies(data["qob"], drop_first=True).to_numpy()
    cells = np.c_[pd.get_dummies(data["yob"]), pd.get_dummies(data["sob"], drop_first=True)]
    dummies = pd.DataFrame(
        (quarters[:, :, None] & cells[:, None]).reshape(len(data), -1) * 1.0
    ).add_prefix("z")
    peer = partial(
        feols,
        f"lwage ~ 1 | yob + sob | education ~ {' + '.join(dummies)}",
        data.join(dummies),
        vcov="hetero",
    )
    yield _race("one 2SLS by pyfixest", ours, seconds(peer, 1))
    trusting = spec | {"instruments": {"valid": ["qob", *spec["instruments"]["uncertain"]]}}
    yield _agreement(
        "2SLS on all 180",
        _slope(pelcli.estimate(trusting, data), "2sls"),
        peer().coef().iloc[0],
        1e-7,
    )


def _tenfold(larger: Callable[[], Any], smaller: Callable[[], Any]) -> tuple[str, str]:
    return "ten times the size", ratio(in_turn(larger, smaller, 5))


def _with_effects(n_rows: int) -> Callable[[], Any]:
    drawn = _draw(n=n_rows, instruments=21, invalid=3)
    rng = np.random.default_rng(1)
    sizes = {"worker": n_rows // 10, "firm": n_rows // 100}
    data = drawn.data.assign(
        **{name: rng.integers(0, size, n_rows) for name, size in sizes.items()}
    )
    spec = drawn.spec | {"model": drawn.spec["model"] | {"absorb": list(sizes)}}
    return partial(pelcli.estimate, spec, data)


def many_effects() -> Lines:
    """Whole fit with 20 uncertain instruments: 100,000 rows and 11,000 effects in two sets"""
    yield _tenfold(_with_effects(1_000_000), _with_effects(100_000))


def many_levels() -> Lines:
    """A categorical control with 1,500 levels, against absorbing it"""
    for n_rows, others in ((5000, []), (30_000, []), (30_000, ["year"])):
        drawn = _draw(n=n_rows, instruments=21, invalid=3)
        rng = np.random.default_rng(1)
        data = drawn.data.assign(firm=rng.integers(0, 1500, n_rows), year=np.arange(n_rows) % 20)
        model = drawn.spec["model"]
        controls = [*model["controls"], "firm"]
        listed = model | {"controls": controls, "categorical": ["firm"], "absorb": others}
        absorbed = model | {"absorb": ["firm", *others]}
        ours, theirs = (
            partial(pelcli.estimate, drawn.spec | {"model": each}, data)
            for each in (listed, absorbed)
        )
        yield (
            f"{n_rows:,} rows" + ", with years absorbed" * bool(others),
            ratio(in_turn(ours, theirs, 5)),
        )
        yield _agreement("2SLS", _slope(ours(), "2sls"), _slope(theirs(), "2sls"), 1e-8)


def poisson_dummies() -> Lines:
    """Poisson regression of trade flows: 22,588 rows and 330 dummies"""
    _require("pyfixest")
    from pyfixest import fepois

    data = pd.read_parquet(_reference("gravity.parquet"))
    data["distance"] = np.log(data["distw"])
    controls = ["distance", "rta", "contig", "comlang_off", "comcur"]
    countries = ["iso_o", "iso_d"]
    model = {"kind": "poisson_iv", "error": "additive", "outcome": "flow"}
    model |= {"controls": controls + countries, "categorical": countries}
    ours = partial(pelcli.estimate, {"model": model}, data)
    formula = f"flow ~ {' + '.join(controls)} | iso_o + iso_d"
    theirs = partial(fepois, formula, data, vcov="hetero")
    with warnings.catch_warnings(action="ignore"):
        yield "against pyfixest", ratio(in_turn(ours, theirs, 3))
        yield _agreement("the slope", _slope(ours(), "el"), theirs().coef().iloc[0], 1e-6)


def _fit_saved(path: Path, columns: list[str], spec: dict[str, Any]) -> None:
    pelcli.estimate(spec, pd.DataFrame(np.load(path).T, columns=columns, copy=False))


def _scaling(*sizes: tuple[int, int]) -> Lines:
    fits = []
    for n_rows, n_moments in sizes:
        drawn = _sized(n_rows, n_moments)
        fits.append(partial(pelcli.estimate, drawn.spec, drawn.data))
        with tempfile.TemporaryDirectory() as folder:
            np.save(path := Path(folder, "data.npy"), matrix := drawn.data.to_numpy().T)
            work = partial(_fit_saved, path, list(drawn.data), drawn.spec)
            peak = peak_bytes(partial(pelcli.estimate, MANY_INSTRUMENTS), work) / matrix.nbytes
        yield f"{n_rows:,} x {n_moments:,}", f"peak memory {peak:.1f} times the data"
    yield _tenfold(fits[1], fits[0])


def long_data() -> Lines:
    """Whole fit as the rows grow"""
    return _scaling((100_000, 50), (1_000_000, 50))


def wide_data() -> Lines:
    """Whole fit as the moments grow"""
    return _scaling((500, 1000), (500, 10_000))


def dynamic_panel() -> Lines:
    """Whole fit of a dynamic panel, 5,000 units and 10 periods"""
    drawn, larger = (
        draw_dynamic(DynamicDesign(n=n, periods=10), np.random.default_rng(0))
        for n in (5000, 50_000)
    )
    fit = partial(pelcli.estimate, drawn.spec, drawn.data)
    yield _tenfold(partial(pelcli.estimate, larger.spec, larger.data), fit)
    _require_r("plm")
    with tempfile.TemporaryDirectory() as folder:
        drawn.data.to_csv(path := Path(folder, "data.csv"), index=False)
        theirs, slope = map(
            float,
            subprocess.check_output(["Rscript", Path(__file__).parent / "pgmm.R", path]).split(),
        )
    yield _race("one system GMM fit by plm", seconds(fit, 3), theirs)
    # Without time effects, plm gives the level equation no constant.
    yield _agreement("system GMM", _slope(fit(), "system_gmm"), slope, 1e-3)


def _tolerant_anew(fitted: Fitted, first_row: Estimates) -> None:
    leak_doubts(fitted, tolerant(fitted, first_row, {}, n_invalid=0))


def tolerant_curve() -> Lines:
    """The default tolerant sets' share of a whole fit"""
    for n_rows, size in ((200, 240), (1000, 50), (200_000, 50), (500, 10_000)):
        pairs = []
        for seed in range(10 if n_rows * size < 1e6 else 2):
            drawn = _draw(seed, n=n_rows, instruments=size, invalid=max(size // 50, 5), relevant=40)
            job = open_job(drawn.spec, drawn.data)
            with single_blas_thread():
                fitted = fit_model(job.spec, prepare(job))
                curve = partial(_tolerant_anew, fitted, ppel(fitted))
                pairs += in_turn(curve, partial(pelcli.estimate, drawn.spec, drawn.data), 3)
        share = np.median([curve / (whole - curve) for curve, whole in pairs])
        yield f"{n_rows:,} x {size:,}", f"adds {share:.0%} to the rest"


def _earnings_as_a_plugin(drawn: Draw, years: int) -> dict[str, Any]:
    @pelcli.register("earnings", parameters=drawn.spec["model"]["parameters"])
    def earnings(theta: Any, data: Any) -> dict[str, Any]:
        means = {0: theta["permanent"] + 2 * theta["transitory"], 1: -theta["transitory"]}
        return {
            f"c_{s}_{t}": data[f"d_{s}"] * data[f"d_{t}"] - means.get(t - s, 0)
            for s in range(1, years + 1)
            for t in range(s, years + 1)
        }

    return drawn.spec | {"model": {"kind": "earnings"}}


def large_system() -> Lines:
    """A system of wage covariances: 70 years, and so 2,485 moments, on 3,000 rows"""
    drawn, smaller = (
        draw_system(SystemDesign(kind="earnings", n=3000, size=size), np.random.default_rng(0))
        for size in (70, 22)
    )
    ours = partial(pelcli.estimate, drawn.spec, drawn.data)
    pairs = in_turn(ours, partial(pelcli.estimate, smaller.spec, smaller.data), 2)
    yield "ten times the equations", ratio(pairs)
    start = time.perf_counter()
    plugin = pelcli.estimate(_earnings_as_a_plugin(drawn, 70), drawn.data)
    yield _race("the same moments in a plugin", min(pairs)[0], time.perf_counter() - start)
    yield _agreement("PPEL", _slope(ours(), "ppel"), _slope(plugin, "ppel"), 1e-6)


def _without_classical_methods(spec: dict, data: pd.DataFrame) -> None:
    others = tuple(
        replace(each, models=("no model",)) if each.name in CLASSICAL_METHODS else each
        for each in methods.METHODS
    )
    with mock.patch.object(methods, "METHODS", others):
        pelcli.estimate(spec, data)


def classical_methods() -> Lines:
    """What OLS, LIML, the stages and the CLR set add to a whole fit"""
    for n_rows, size, trusted in ((200, 240, 1), (1000, 50, 1), (1000, 50, 5), (100_000, 50, 5)):
        drawn = _draw(n=n_rows, instruments=size, invalid=5, relevant=40)
        valid = ["w1", *(f"w2_{at}" for at in range(1, trusted))]
        spec = drawn.spec | {"instruments": {"valid": valid, "uncertain": ["w2_*", "w3_*"]}}
        fits = (pelcli.estimate, _without_classical_methods)
        repeats = 61 if n_rows <= 1000 else 5
        times = [
            [seconds(partial(fit, spec, drawn.data), 1) for fit in fits] for _ in range(repeats)
        ]
        share = np.median([whole / rest for whole, rest in times]) - 1
        yield f"{n_rows:,} x {size}, {trusted} trusted", f"adds {share:.1%} to the rest"


def start_up() -> Lines:
    """Whole commands, against importing the libraries that they rest on"""
    pel = Path(sys.executable).with_name("pel")
    with tempfile.TemporaryDirectory() as folder:
        # An installed package has its bytecode, also where the environment forbids writing any.
        environment = os.environ | {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": folder}
        run = partial(subprocess.run, env=environment, cwd=folder, capture_output=True, check=True)
        for words, libraries in (
            (["--help"], "click"),
            (
                ["estimate", ROOT / "specs" / "linear.yaml"],
                "numpy, scipy.linalg, pandas, click, yaml",
            ),
        ):
            bare = partial(run, [sys.executable, "-c", f"import {libraries}"])
            yield f"pel {words[0]}", ratio(in_turn(partial(run, [pel, *words]), bare, 15))


def published_estimates() -> Lines:
    """The command on summary statistics"""
    pel = Path(sys.executable).with_name("pel")
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": folder}
        run = partial(subprocess.run, env=environment, capture_output=True, check=True)
        commands, fits = {}, {}
        for size in (100, 1000, 10_000):
            spec, data = Design(size, size // 10, 3).draw(np.random.default_rng(0))
            data.to_csv(Path(folder, f"{size}.csv"), index=False)
            path = Path(folder, f"{size}.yaml")
            path.write_text(yaml.safe_dump(spec | {"data": f"{size}.csv"}))
            commands[size] = partial(run, [pel, "estimate", path])
            fits[size] = partial(pelcli.estimate, spec, data)
        linear = partial(run, [pel, "estimate", ROOT / "specs" / "linear.yaml"])
        yield "100 variants, against linear.yaml", ratio(in_turn(commands[100], linear, 5))
    for size in (1000, 10_000):
        yield (
            f"the fit of {size:,}, against a tenth",
            ratio(in_turn(fits[size], fits[size // 10], 2)),
        )


CASES = (
    plain_el,
    whole_fit,
    first_release,
    wide_sample,
    census,
    patents,
    census_1980,
    many_effects,
    many_levels,
    poisson_dummies,
    dynamic_panel,
    large_system,
    tolerant_curve,
    classical_methods,
    long_data,
    wide_data,
    start_up,
    published_estimates,
)
