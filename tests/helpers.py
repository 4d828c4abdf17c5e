import copy
from pathlib import Path

import numpy as np
import pandas as pd
import yaml
from click.testing import CliRunner

from pelcli.cli.main import pel as pel_command
from pelcli.spec.designs import AppliedDesign, LinearDesign
from pelcli.studies.applied import draw_applied
from pelcli.studies.designs import draw

ROOT = Path(__file__).parent.parent
LINEAR_SPEC = ROOT / "specs" / "linear.yaml"
LINEAR_DATA = ROOT / "sample_data" / "linear.csv"


def linear_draw(seed=0, **settings):
    return draw(LinearDesign(**settings), np.random.default_rng(seed))


def changed(spec, **sections):
    """Return a copy of a spec with some keys of some sections replaced."""
    spec = copy.deepcopy(spec)
    for name, keys in sections.items():
        spec[name] = spec.get(name, {}) | keys
    return spec


def method(result, name):
    """Return one method's rows, indexed by parameter."""
    return result.estimates[result.estimates["method"] == name].set_index("parameter")


def warned(result, text):
    return any(text in warning for warning in result.warnings)


def pel(*arguments, stdin=None):
    return CliRunner().invoke(pel_command, [str(each) for each in arguments], input=stdin)


def save_job(folder, spec, data):
    """Write a spec and its data, and return the spec's path."""
    data.to_csv(folder / "data.csv", index=False)
    path = folder / "spec.yaml"
    path.write_text(yaml.safe_dump({"data": "data.csv"} | spec, sort_keys=False))
    return path


def plain(spec):
    """Return the spec with the plain sandwich, which other packages compute."""
    return changed(spec, inference={"small_sample": False})


def applied(kind, seed=0, **settings):
    return draw_applied(AppliedDesign(kind=kind, **settings), np.random.default_rng(seed))


TOWN_MODEL = """
model: {outcome: y, endogenous: [x], controls: [age]}
instruments: {valid: [z]}
"""
TOWN_SPEC = yaml.safe_load(TOWN_MODEL)


def town_data(n=300):
    """The effect of x differs by coast and by wave, so other rows give another estimate."""
    rng = np.random.default_rng(26)
    z, age, shared, own = rng.normal(size=(4, n))
    town = rng.integers(0, 40, n)
    coast = rng.integers(0, 2, n)
    wave = rng.integers(0, 4, n)
    x = z + shared + own
    y = (1 + coast + wave / 2) * x + age + town % 4 + shared
    zone = np.array(["north", "east", "south", "west"])[town % 4]
    columns = {"y": y, "x": x, "z": z, "age": age, "town": town, "coast": coast, "wave": wave}
    return pd.DataFrame(columns | {"zone": zone, "size": rng.uniform(0.2, 3, n)})


def town_iv(data, weights=1.0):
    """Return x's coefficient in TOWN_MODEL, as (Z'WX)⁻¹Z'Wy."""
    instruments = data[["z", "age"]].assign(one=1).to_numpy().T * np.asarray(weights)
    regressors = data[["x", "age"]].assign(one=1).to_numpy()
    return np.linalg.solve(instruments @ regressors, instruments @ data["y"].to_numpy())[0]


def flat(text):
    return " ".join(text.split())
