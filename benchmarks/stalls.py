"""Look for fits that fail or stall: python benchmarks/stalls.py [DRAWS [PART OF A LABEL ...]].

For each design it prints the median time, and the slowest draw's over the median draw's. The few
slowest are timed again in turn with that one, so that a busy moment is not taken for a stall.
"""

import statistics
import sys
import time
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np
from measure import in_turn

import pelcli
from pelcli.spec.study import StudySpec
from pelcli.studies.designs import Draw
from pelcli.studies.one_draw import draw_data

STUDY = StudySpec.model_validate(
    {
        "design": [
            "applied",
            "dynamic",
            {"kind": "dynamic", "start": 0.3, "feedback": 0.4},
            {"kind": "dynamic", "start": 0.85},
            {"kind": "dynamic", "n": 80, "periods": 10},
            {"kind": "feedback_panel", "persistence": 0.95, "feedback": 0, "response": 0},
            "paper_panel",
            "paper_linear",
            {"n": 500, "instruments": 5000, "invalid": 100},
        ],
        "seed": 21,
    }
)
TIMED_AGAIN = 3


def drawn(design: int, number: int) -> Draw:
    found = draw_data(STUDY, design, number)
    if getattr(STUDY.design[design], "persistence", None) == 0.95 and "lags" in found.spec["model"]:
        found.spec["model"]["controls"] = found.spec["model"].pop("predetermined")
    return found


def fitting(design: int, number: int) -> Callable[[], None]:
    case = drawn(design, number)

    def fit() -> None:
        with suppress(pelcli.PelError):
            pelcli.estimate(case.spec, case.data)

    return fit


def census(design: int, n_draws: int) -> str:
    times = []
    failures: Counter[str] = Counter()
    for number in range(n_draws):
        case = drawn(design, number)
        start = time.perf_counter()
        try:
            pelcli.estimate(case.spec, case.data)
        except pelcli.PelError as error:
            failures[str(error)[:60]] += 1
        times.append(time.perf_counter() - start)
    order = np.argsort(times).tolist()
    against_median = partial(in_turn, theirs=fitting(design, order[n_draws // 2]), repeats=3)
    ratio, slowest = max(
        (statistics.median(a / b for a, b in against_median(fitting(design, number))), number)
        for number in order[-TIMED_AGAIN:]
    )
    failed = f"{failures.total()} failed {dict(failures) or ''}"
    return (
        f"{statistics.median(times):.3f} s, slowest {ratio:4.1f} times (draw {slowest}), {failed}"
    )


if __name__ == "__main__":
    n_draws = int(sys.argv[1]) if sys.argv[1:] else 200
    for position, settings in enumerate(STUDY.design):
        given = settings.model_dump(exclude_unset=True, exclude={"kind"})
        label = f"{position + 1}. {settings.kind} {' '.join(map(str, given.values()))}"[:50]
        if not sys.argv[2:] or any(part in label for part in sys.argv[2:]):
            print(f"{label:<52}{census(position, n_draws)}", flush=True)
