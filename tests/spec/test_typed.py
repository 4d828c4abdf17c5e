"""What people type is read as meant, or gets a warning or an error that shows what to type."""

import json
import re
from functools import reduce
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pelcli
from pelcli.spec.loader import load_spec
from pelcli.spec.schema import Spec
from pelcli.spec.study import StudySpec
from pelcli.spec.table import TableSpec
from tests.helpers import TOWN_MODEL, TOWN_SPEC, changed, flat, method, pel, town_iv, warned

pytestmark = pytest.mark.usefixtures("in_scratch")


def typed(data, line="", *options, model=TOWN_MODEL):
    """Run a spec with one more line under `data`."""
    data.to_csv("towns.csv", index=False)
    Path("spec.yaml").write_text(f"data:\n  path: towns.csv\n  {line}\n{model}", "utf-8")
    return pel("estimate", "spec.yaml", "--format", "json", *options)


def slope(run):
    assert run.exit_code == 0, run.stderr
    rows = json.loads(run.stdout)["estimates"]
    return next(row for row in rows if (row["method"], row["parameter"]) == ("2sls", "x"))[
        "estimate"
    ]


@pytest.mark.parametrize(
    ("line", "options"),
    [
        ("where: ! coast", []),
        ("where: ! (coast == 1)", []),
        ("where: inland\n  derive:\n    inland: ! coast", []),
        ("", ["--set", "data.where=! coast"]),
    ],
)
def test_a_leading_exclamation_mark_negates(towns, line, options):
    assert slope(typed(towns, line, *options)) == pytest.approx(town_iv(towns.query("coast == 0")))


@pytest.mark.parametrize("marks", ["-99, -98", "-99 -98", "{age: -99; -98}", "c(-99, -98)"])
def test_codes_typed_as_one_are_each_missing(towns, marks):
    codes = np.select([towns["town"] < 2, towns["town"] > 37], [-99, -98], towns["age"])
    run = typed(towns.assign(age=codes), f"missing: {marks}")
    assert slope(run) == pytest.approx(town_iv(towns.query("2 <= town <= 37")))
    assert "[-99, -98]" in flat(run.stderr)


def test_python_gets_the_same_reading(towns):
    coded = towns.assign(age=towns["age"].where(towns["town"] > 1, -98))
    result = pelcli.estimate(TOWN_SPEC | {"data": {"missing": "-99, -98"}}, coded)
    assert result.to_dict()["n_obs"] == (towns["town"] > 1).sum()
    assert warned(result, "[-99, -98]")


@pytest.mark.parametrize(
    ("line", "advice"),
    [
        ("missing: -99 to -90", "List each code"),
        ("missing: refused, unknown", "Write [refused, unknown]"),
        ("where: wave == 1 | 2", "wave in [1, 2]"),
        ("where: wave == 1 or 2", "wave in [1, 2]"),
        ("derive: {late: wave == 2 | 3}", "wave in [1, 2]"),
        ("where: wave | coast == 1", "write wave != 0"),
        ("where: town in [1-20, 2, 3, 4, 5, 6]", "A range is 1 <= x <= 20"),
        ("where: town in [1,000, 2, 3, 4, 5, 6]", "1,000 is two numbers"),
        ("where: town > 1 #2", "for a comment"),
    ],
)
def test_what_runs_but_may_not_be_meant_gets_a_warning(towns, line, advice):
    run = typed(towns, line)
    assert run.exit_code == 0
    assert advice in flat(run.stderr)


@pytest.mark.parametrize(
    "line", ["where: wave in [1, 2] & !coast", "missing: [-99, n/k]", "where: coast # 2 of 3"]
)
def test_what_is_clear_gets_none(towns, line):
    run = typed(towns, line)
    assert (run.exit_code, run.stderr) == (0, "")


@pytest.mark.parametrize("name", ["2010", "age-1", "TRUE", "1e3"])
def test_a_name_that_reads_as_arithmetic_needs_backticks(towns, name):
    wide = towns.assign(total=towns["y"] * towns["size"], **{name: towns["size"]}).drop(columns="y")
    assert f"`{name}`" in flat(typed(wide, f"derive: {{y: total / {name}}}").stderr)
    run = typed(wide, f"derive: {{y: total / `{name}`}}")
    assert (slope(run), run.stderr) == (pytest.approx(town_iv(towns)), "")


@pytest.mark.parametrize(
    ("override", "dropped"),
    [
        ("inference={cluster: town}", "drops inference.weights"),
        ("data={path: towns.csv}", "drops data.where, data.derive"),
        ("data.derive={other: wave}", "drops data.derive.late"),
    ],
)
def test_setting_a_section_names_the_keys_that_it_drops(towns, override, dropped):
    line = "where: town > 0\n  derive: {late: wave > 1}"
    run = typed(towns, line, "--set", override, model=TOWN_MODEL + "inference: {weights: size}")
    assert run.exit_code == 0
    assert dropped in flat(run.stderr)


def test_a_study_gets_the_same_doubts():
    loaded = load_spec({"design": {"kind": "linear", "n": 50}}, StudySpec, ["design={kind: faint}"])
    assert "drops design.n" in loaded.origin.doubts[0]


@pytest.mark.parametrize(
    ("line", "controls", "advice"),
    [
        ("where: !missing(size)", "[age]", '"!missing(size)"'),
        ('sheet: "raw\\wages"', "[age]", "Use single quotes"),
        ("derive: {before: lag(age, 2)}", "[age]", 'before: "lag(age, 2)"'),
        ("", "age coast", "[age, coast]"),
        ("", "age + coast", "[age, coast]"),
        ("", "[age, age^2]", "data.derive"),
        ("", "[log(size)]", "data.derive"),
        ("", "[age:coast]", "{interact: [age, coast]}"),
        ("", "[i.zone]", "model.categorical"),
    ],
)
def test_a_refusal_shows_what_to_type(towns, line, controls, advice):
    run = typed(towns, line, model=TOWN_MODEL.replace("[age]", controls))
    assert run.exit_code == 2
    assert advice in flat(run.stderr)


def test_a_backslash_that_yaml_takes_for_a_tab_is_named():
    Path("spec.yaml").write_text('data: "raw\\towns.csv"' + TOWN_MODEL)
    assert "use single quotes: 'raw\\towns.csv'" in flat(pel("check", "spec.yaml").stderr)


def test_a_chosen_base_level_is_what_the_others_are_measured_from(towns):
    spec = changed(TOWN_SPEC, model={"categorical": ["zone"]})
    first = method(pelcli.estimate(spec, towns), "2sls")["estimate"]
    result = pelcli.estimate(changed(spec, model={"base_levels": {"zone": "west"}}), towns)
    chosen = method(result, "2sls")["estimate"]
    assert chosen["zone=south"] == pytest.approx(first["zone=south"] - first["zone=west"])
    assert result.to_dict()["base_levels"][0]["levels"] == ["west"]
    with pytest.raises(pelcli.DataError, match="Did you mean 'west'"):
        pelcli.estimate(changed(spec, model={"base_levels": {"zone": "wset"}}), towns)
    with pytest.raises(pelcli.SpecError, match="has no dummies"):
        pelcli.estimate(changed(spec, model={"base_levels": {"age": 1}}), towns)


def keys_of(schema):
    """Return every property's name, at any depth."""
    whole = schema.model_json_schema()
    sections = [whole, *whole["$defs"].values()]
    return sorted({name for section in sections for name in section.get("properties", ())})


VALIDATORS_WORDS = re.compile(
    r"constrained-|function-|tagged-union|literal\[|list\[|dict\[|\[key\]|<\w+>|pydantic|"
    r"should be a valid|Input should|instance of|after validation|discriminator"
)
ODD_VALUES = st.sampled_from(
    [None, "a b", -1, 2.5, True, [], {}, [[1]], [{"interact": ["a", "b"]}], {"a": {"b": []}}, ["a"]]
)
SOUND = {
    Spec: TOWN_SPEC,
    StudySpec: {"design": {"kind": "linear"}},
    TableSpec: {"spec": "spec.yaml", "columns": [{"label": "A"}]},
}


@pytest.mark.parametrize("schema", SOUND)
def test_no_message_shows_the_validators_own_names(schema):
    sections = st.sampled_from(list(schema.model_fields))
    below = st.lists(st.sampled_from(keys_of(schema)), max_size=1)
    messages = []

    @settings(max_examples=500)
    @given(sections, below, ODD_VALUES)
    def try_it(section, keys, value):
        nested = reduce(lambda inner, key: {key: inner}, keys, value)
        if isinstance(sound := SOUND[schema].get(section), dict) and keys:
            nested = sound | nested
        try:
            load_spec(SOUND[schema] | {section: nested}, schema)
        except pelcli.SpecError as error:
            messages.append(str(error))

    try_it()
    assert len(messages) > 200
    assert list(filter(VALIDATORS_WORDS.search, messages)) == []


def test_an_interaction_as_the_cluster_is_refused_in_plain_words(towns):
    spec = TOWN_SPEC | {"inference": {"cluster": [{"interact": ["town", "coast"]}]}}
    with pytest.raises(pelcli.SpecError, match=r"inference\.cluster: ") as caught:
        pelcli.estimate(spec, towns)
    assert not VALIDATORS_WORDS.search(str(caught.value))
