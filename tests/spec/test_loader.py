import pytest

from pelcli import SpecError
from pelcli.spec.loader import load_spec
from pelcli.spec.schema import Spec
from pelcli.spec.study import StudySpec

BASE = "model:\n  outcome: y\n  endogenous: [x]\ninstruments:\n  valid: [w1]\n"


@pytest.fixture
def load(tmp_path):
    def load(text, overrides=()):
        path = tmp_path / "spec.yaml"
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return load_spec(path, Spec, overrides).spec

    return load


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (BASE + "  uncertian: [w2]\n", r"spec.yaml, line 6, .*Did you mean 'uncertain'"),
        (
            BASE + "penalty:\n  auxiliary: scda\n",
            r"line 7, penalty.auxiliary: .*Did you mean 'scad'",
        ),
        (BASE + "inference: {levels: [95]}\n", r"line 6, inference.levels: .*less than 1"),
        (BASE + "inference: {cluster: [a, b, c]}\n", "at most two ways"),
        (BASE + "tuning: {pi: 0}\n", r"tuning.pi: π must be above 0"),
        (BASE + "tuning: {nu: .nan}\n", r"tuning.nu"),
        (BASE + "version: 2\n", "reads version 1"),
        (BASE + "model: {}\n", "already given on line 1"),
        (BASE + "  uncertain: [*_lag]\n", "Put quotes around a pattern"),
        ("model:\n\toutcome: y\n", "line 2.*replace the tab"),
        ("instruments: {valid: [w1]}\n", "'model' is required"),
        ("design: linear", "Run it with 'pel simulate'"),
        ("y,x\n1,2\n", "is not a spec"),
        (BASE + "data: !!python/object/apply:os.getcwd []\n", "remove the YAML tag"),
        (
            BASE + "tuning: {pi: {from: 1, to: 2, count: 99}, nu: {from: 1, to: 2, count: 99}}",
            "limit is 2,500",
        ),
        ("a: " + "[" * 50_000, "nested more than"),
        ("a: &a [*a]", "nested more than"),
        (
            "a0: &a0 [x]\n"
            + "".join(f"a{i + 1}: &a{i + 1} [{f'*a{i}, ' * 9}]\n" for i in range(12)),
            "aliases",
        ),
        ("#" * 2_000_001, "larger than"),
    ],
    ids=lambda value: value[-30:],
)
def test_a_faulty_spec_says_where_and_how_to_mend_it(load, text, message):
    with pytest.raises(SpecError, match=message):
        load(text)


def test_names_and_numbers_mean_what_they_look_like(load):
    spec = load(
        BASE + "  uncertain: [no, on, 010, 2019, 1.10, null]\ntuning: {pi: 1e-3, nu: [1E-2, .5]}"
    )
    assert spec.instruments.uncertain == ["no", "on", "010", "2019", "1.10", "null"]
    assert (spec.tuning.pi, spec.tuning.nu) == ([0.001], [0.01, 0.5])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
def test_specs_saved_on_windows(load, encoding):
    text = (BASE + "  uncertain: [größe]\n").replace("\n", "\r\n")
    assert load(text.encode(encoding)).instruments.uncertain == ["größe"]


def test_overrides(load):
    spec = load(BASE, ["tuning.pi=[0.1, 0.2]", "model.intercept=false"])
    assert (spec.tuning.pi, spec.model.intercept) == ([0.1, 0.2], False)
    with pytest.raises(SpecError, match=r"--set tuning.pie: unknown key 'pie'. Did you mean 'pi'"):
        load(BASE, ["tuning.pie=1"])
    with pytest.raises(SpecError, match=r"key\.path=value"):
        load(BASE, ["tuning.pi"])


def test_a_spec_copied_from_a_web_page(load):
    assert load("```yaml\n" + BASE.replace(": ", ":\u00a0") + "```\n") == load(BASE)


def test_an_override_keeps_what_a_short_form_said(load):
    study = load_spec({"design": "faint"}, StudySpec, ["design.n=300"]).spec
    assert (study.design[0].kind, study.design[0].n) == ("faint", 300)
    text = "model: {kind: nonlinear_iv, residual: y - b, parameters: {b: 3}}\ndata: d.csv"
    spec = load(text, ["model.parameters.b.lower=0", "data.where=y > 0"])
    assert (spec.model.parameters["b"].start, spec.data.path) == ([3], "d.csv")
