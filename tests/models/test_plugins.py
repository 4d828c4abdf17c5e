import textwrap

import numpy as np
import pytest

import pelcli
from tests.helpers import changed, linear_draw, method, pel, plain, save_job

PLUGIN = """
import numpy as np
import pelcli

def instruments(data):
    return {"const": np.ones(len(data["y"]))} | {k: data[k] for k in data if k[0] in "zw"}

def regressors(data):
    return np.column_stack([data["x"], data["z1"], data["z2"], np.ones(len(data["x"]))])

def jacobian(theta, data, weights):
    return -np.array(list(instruments(data).values())) * weights @ regressors(data)

@pelcli.register("own", parameters=["x", "z1", "z2", "const"], jacobian=JACOBIAN)
def own(theta, data):
    "A linear model by hand."
    residual = data["y"] - regressors(data) @ list(theta.values())
    return RESULT
"""
RESULT = "{name: column * residual for name, column in instruments(data).items()}"


def plugin_spec(folder, jacobian="None", result=RESULT):
    (folder / "own.py").write_text(PLUGIN.replace("JACOBIAN", jacobian).replace("RESULT", result))
    return {
        "model": {"kind": "own", "plugin": str(folder / "own.py")},
        "moments": {"valid": ["const", "z1", "z2", "w1"], "uncertain": "rest"},
    }


@pytest.mark.parametrize("jacobian", ["None", "jacobian"])
@pytest.mark.parametrize("instruments", [12, 110])
def test_a_linear_plugin_gives_the_linear_estimate(tmp_path, jacobian, instruments):
    drawn = linear_draw(n=100, instruments=instruments, invalid=4)
    data = (drawn.data + 2).assign(unused="text")
    data.loc[3, "w2_2"] = np.nan
    linear, own = (
        pelcli.estimate(plain(drawn.spec), data),
        pelcli.estimate(plain(plugin_spec(tmp_path, jacobian)), data),
    )
    assert own.to_dict()["n_dropped"] == 1
    columns = ["estimate", "std_error"]
    np.testing.assert_allclose(
        method(own, "pel")[columns], method(linear, "pel")[columns], atol=1e-5
    )


@pytest.mark.parametrize(
    ("result", "message"),
    [
        ("residual", "returned an array of shape"),
        (
            "dict.fromkeys(instruments(data), residual[1:])",
            r"must be real numbers of shape \(150,\)",
        ),
        ("dict.fromkeys(instruments(data), residual * np.nan)", "non-finite"),
        ("1 / 0", r"raised ZeroDivisionError.*own.py, line 18"),
        ("data['y'].sort()", "read-only"),
    ],
)
def test_a_faulty_model_is_named(tmp_path, small, result, message):
    with pytest.raises(pelcli.ModelError, match=f"Model 'own'.*{message}"):
        pelcli.estimate(plugin_spec(tmp_path, result=result), small.data)


def test_check_compares_the_jacobian_with_differences(tmp_path, small):
    right = pel("check", save_job(tmp_path, plugin_spec(tmp_path, "jacobian"), small.data))
    assert "agrees with finite differences" in right.stdout
    spec = plugin_spec(tmp_path, "lambda *arguments: 1.01 * jacobian(*arguments)")
    for command in ("check", "estimate"):
        wrong = pel(command, save_job(tmp_path, spec, small.data))
        assert wrong.exit_code == 2
        assert "disagrees with finite differences" in wrong.stderr


def test_a_model_from_an_entry_point(tmp_path, monkeypatch, small):
    source = PLUGIN.replace("JACOBIAN", "None").replace("RESULT", RESULT)
    (tmp_path / "installed_model.py").write_text(source.replace('"own"', '"installed"'))
    metadata = tmp_path / "installed_model-1.dist-info"
    metadata.mkdir()
    (metadata / "METADATA").write_text("Name: installed_model\nVersion: 1\n")
    (metadata / "entry_points.txt").write_text("[pelcli.models]\ninstalled = installed_model\n")
    monkeypatch.syspath_prepend(tmp_path)
    spec = plugin_spec(tmp_path) | {"model": {"kind": "installed"}}
    assert pelcli.select(spec, small.data).tuning["converged"].all()
    listed = pel("models", "--format", "csv").stdout
    assert "installed,plugin,A linear model by hand." in listed
    assert "panel_decay,built in" in listed


def test_options_reach_the_model_with_their_types(tmp_path, small):
    source = """
    import pelcli

    @pelcli.register("shifted", parameters={"mean": 0})
    def shifted(theta, data, column, shift):
        print("chatter")
        return {"m": data[column] + shift - theta["mean"]}
    """
    (tmp_path / "shifted.py").write_text(textwrap.dedent(source))
    spec = {"model": {"kind": "shifted", "plugin": "shifted.py"}, "moments": {"valid": "m"}}
    path = save_job(tmp_path, spec, small.data)
    run = pel(
        "estimate", path, "--format", "csv", "--set", "model.options={column: y, shift: 1e-3}"
    )
    assert float(run.stdout.splitlines()[1].split(",")[2]) == pytest.approx(
        small.data["y"].mean() + 1e-3
    )


def test_penalized_parameters_in_a_plugin(tmp_path):
    drawn = linear_draw(n=400, instruments=12, invalid=3)
    data = drawn.data.assign(y=drawn.data.eval("y - 0.5 * z2"))
    spec = changed(
        plugin_spec(tmp_path),
        model={"parameters": {"z1": {"penalized": True}, "z2": {"penalized": True}}},
        moments={"valid": ["const", "w1"], "assumed": ["z1", "z2"]},
    )
    assert pelcli.estimate(spec, data).to_dict()["penalized"] == {
        "kept": ["z1"],
        "zero": ["z2"],
        "predicting": [],
    }
