"""The applied designs, and the headline's coverage in those that once broke it."""

import numpy as np
import pandas as pd
import pytest

import pelcli
from pelcli.spec.designs import APPLIED_DESIGNS
from tests.helpers import applied, changed, method, warned


@pytest.mark.parametrize("kind", APPLIED_DESIGNS)
def test_each_design_is_centred_on_its_truth(kind):
    drawn = applied(kind)
    ppel = method(pelcli.estimate(drawn.spec, drawn.data), "ppel").loc[drawn.targets]
    assert (
        abs(ppel["estimate"] - [drawn.truth[name] for name in drawn.targets])
        < 4 * ppel["std_error"]
    ).all()


@pytest.mark.parametrize("kind", ["common_factor", "several_valid"])
def test_ppel_covers_where_the_papers_projection_does_not(kind):
    """The paper's covers 0.05 and 0.80 here, the second at twice the width of 2SLS."""
    covered, widths = [], []
    for seed in range(120):
        drawn = applied(kind, seed)
        rows = pelcli.estimate(
            changed(drawn.spec, inference={"targets": "x"}), drawn.data
        ).estimates
        rows = rows.query("parameter == 'x'").set_index("method")
        covered.append(rows["ci_lower"]["ppel"] < 0.5 < rows["ci_upper"]["ppel"])
        widths.append(rows["std_error"]["ppel"] / rows["std_error"]["2sls"])
    assert np.mean(covered) >= 0.89  # Three Monte Carlo errors below 0.95.
    assert np.median(widths) < 1.12


def test_the_herds_share_is_bounded_whatever_its_size():
    drawn = applied("common_factor")
    slopes = {
        name: method(pelcli.estimate(changed(drawn.spec, inference=keys), drawn.data), "ppel")[
            "estimate"
        ]["x"]
        for name, keys in {
            "none": {"zeta": 0},
            "default": {},
            "paper": {"projection": "paper"},
        }.items()
    }
    assert (
        0 < abs(slopes["default"] - slopes["none"]) < 0.05 * abs(slopes["paper"] - slopes["none"])
    )


@pytest.mark.parametrize(
    ("kind", "reason"),
    [("shift_share", "outnumber the 48 clusters"), ("crowded", "too weak for their number")],
)
def test_the_refit_is_withheld_with_its_reason(kind, reason):
    drawn = applied(kind)
    result = pelcli.estimate(drawn.spec, drawn.data)
    assert method(result, "refit").empty
    assert warned(result, reason)


def test_controls_that_predict_the_instrument_are_kept_and_named():
    drawn = applied("hidden_control")
    penalized = pelcli.select(drawn.spec, drawn.data).to_dict()["penalized"]
    assert {f"p_{at}" for at in range(1, 9)} <= {*penalized["kept"], *penalized["predicting"]}
    assert 0 < len(penalized["predicting"]) < 12


def test_controls_that_predict_only_the_herd_are_kept_too():
    drawn = applied("penalized_herd")
    result = pelcli.select(drawn.spec, drawn.data)
    penalized = result.to_dict()["penalized"]
    assert {f"p_{at}" for at in range(1, 9)} <= {*penalized["kept"], *penalized["predicting"]}
    assert len(penalized["predicting"]) < 12
    assert warned(result, "would fit as plain ones")
    assert not warned(pelcli.select(drawn.spec, drawn.data.head(150)), "would fit as plain ones")


@pytest.mark.parametrize("n_rows", [700, 80])
def test_too_many_valid_instruments_get_a_stand_in(n_rows):
    drawn = applied("many_valid")
    result = pelcli.estimate(
        drawn.spec | {"inference": {}} if n_rows == 80 else drawn.spec, drawn.data.head(n_rows)
    )
    assert warned(result, "90 trusted instruments are too many")
    roles = result.moments.set_index("moment")["role"]
    assert (roles["fitted[x]"], roles["w1_1"]) == ("valid", "assumed")
    ppel = method(result, "ppel").loc["x"]
    assert ppel["ci_lower"] < 0.5 < ppel["ci_upper"]


def test_too_many_valid_moments_of_any_model_are_assumed():
    @pelcli.register("one_mean", parameters=["mean"])
    def one_mean(theta, data):
        return {name: data[name] - theta["mean"] for name in data}

    data = pd.DataFrame(np.random.default_rng(0).normal(2, size=(40, 60))).add_prefix("m")
    result = pelcli.estimate({"model": {"kind": "one_mean"}, "moments": {"valid": "rest"}}, data)
    assert result.moments["role"].value_counts().to_dict() == {"assumed": 50, "valid": 10}
    assert method(result, "ppel")["estimate"]["mean"] == pytest.approx(2, abs=0.2)


def test_the_guard_does_not_loosen_as_controls_are_added():
    drawn = applied("common_factor", violation=0.6)
    idle = pd.DataFrame(np.random.default_rng(1).normal(size=(500, 20))).add_prefix("c_9")
    tuning = pelcli.select(changed(drawn.spec, tuning={"pi": 1}), drawn.data.join(idle)).tuning
    assert 11 < tuning["valid_excess"].item() < 41  # Within χ²'s 0.99 quantile for 23 parameters.
    assert not tuning["passes_guard"].item()


@pytest.mark.parametrize("error", ["additive", "multiplicative"])
def test_separation_is_named(error):
    drawn = applied("counts")
    data = drawn.data.assign(level=np.arange(800) % 5)
    data.loc[data["level"] == 3, "y"] = 0
    with pytest.raises(pelcli.DataError, match="separation: level=3 single out 160 rows"):
        pelcli.estimate(changed(drawn.spec, model={"categorical": "level", "error": error}), data)
