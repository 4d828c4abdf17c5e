"""A fit leaves the process as it found it, and keeps within the process's limits."""

import os
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pandas as pd
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import pelcli
from pelcli.models import registry
from tests.helpers import TOWN_SPEC, changed, flat, save_job

pytestmark = pytest.mark.usefixtures("in_scratch")
PLUGIN = """
import time
import warnings

import pelcli

warnings.simplefilter("ignore")

@pelcli.register("average", parameters={"mean": 0})
def average(theta, data):
    time.sleep(0.001)
    print("evaluating")
    return {"gap": data["y"] - theta["mean"]}
"""
OWN = {"model": {"kind": "average"}, "moments": {"valid": ["gap"]}}
FROM_FILE = changed(OWN, model={"plugin": "average.py"})


@pytest.fixture
def plugin(in_scratch):
    Path("average.py").write_text(PLUGIN)
    yield
    registry._REGISTERED.pop("average", None)


def mean_by(spec, data):
    return pelcli.estimate(spec, data).estimates["estimate"][0]


@pytest.mark.usefixtures("plugin")
def test_a_plugins_model_is_known_to_its_own_spec_alone(towns):
    assert mean_by(FROM_FILE, towns) == pytest.approx(towns["y"].mean())
    with pytest.raises(pelcli.PelError, match="'average'"):
        pelcli.estimate(OWN, towns)

    @pelcli.register("average", parameters={"mean": 0})
    def callers(theta, data):
        return {"gap": data["x"] - theta["mean"]}

    assert mean_by(FROM_FILE, towns) == pytest.approx(towns["y"].mean())
    assert mean_by(OWN, towns) == pytest.approx(towns["x"].mean())


@pytest.mark.usefixtures("plugin")
@pytest.mark.parametrize("n_threads", [1, 3])
def test_fits_put_back_the_output_the_filters_and_the_thread_limits(towns, n_threads, capsys):
    def state():
        limits = [each["num_threads"] for each in threadpool_info()]
        return sys.stdout, list(warnings.filters), limits

    pelcli.estimate(TOWN_SPEC, towns)  # It loads every library.
    with threadpool_limits(2), ThreadPoolExecutor(n_threads) as pool:
        before = state()
        for _ in range(3):
            list(pool.map(mean_by, [FROM_FILE, TOWN_SPEC] * 3, [towns] * 6))
            assert state() == before
    assert capsys.readouterr().out == ""


def checked(*arguments, prepare):
    command = [sys.executable, "-m", "pelcli", "check", *arguments]
    run = subprocess.run(command, capture_output=True, text=True, preexec_fn=prepare)
    assert run.returncode == 2, run.stderr
    return flat(run.stderr)


@pytest.mark.skipif(sys.platform != "linux", reason="needs ulimit -v")
def test_a_limit_on_the_address_space_is_the_memory(towns):
    import resource

    spec = save_job(Path(), TOWN_SPEC, towns)
    os.truncate("data.csv", 4 << 30)
    message = checked(spec, prepare=lambda: resource.setrlimit(resource.RLIMIT_AS, (3 << 30,) * 2))
    assert "has 3.0" in message


@pytest.mark.skipif(sys.platform == "win32", reason="closes a descriptor")
@pytest.mark.parametrize("arguments", [["-"], ["spec.yaml", "--data", "-"]])
def test_a_closed_standard_input_is_named(towns, arguments):
    save_job(Path(), TOWN_SPEC, towns)
    assert "standard input: it is closed" in checked(*arguments, prepare=lambda: os.close(0))


def test_a_design_too_large_is_refused_with_its_own_rows(towns, monkeypatch):
    monkeypatch.setattr("pelcli.reading.memory.machine_memory", lambda: 1 << 26)
    data = pd.concat([towns] * 40, ignore_index=True).assign(pair=lambda data: data.index // 2)
    spec = changed(TOWN_SPEC, model={"categorical": ["pair"]}, instruments={"uncertain": ["pair"]})
    with pytest.raises(pelcli.DataError, match="A design of 12,000 rows"):
        pelcli.estimate(spec, data)
