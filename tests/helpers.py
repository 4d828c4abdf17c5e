import copy
from pathlib import Path

import numpy as np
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
