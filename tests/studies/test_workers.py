"""Faults of workers and of saving, each brought about on local processes."""

import errno
import os
import signal
import subprocess
import sys
import time

import psutil
import pytest
from distributed import Client, LocalCluster

import pelcli
from pelcli.cli.main import _is_closed_pipe
from tests.helpers import pel, save_job

pytestmark = pytest.mark.skipif(os.name != "posix", reason="they send POSIX signals")
PLUGIN = """
import time
import pelcli

@pelcli.register("mean", parameters={"mean": 0})
def mean(theta, data):
    return {"first": data["y"] - theta["mean"], "second": (data["y"] - theta["mean"]) *
    data["w2_1"]}

time.sleep(0.05)  # Long enough for another thread to come by.
"""


def cluster(n_workers=1, **settings):
    return LocalCluster(n_workers=n_workers, host="127.0.0.1", dashboard_address=None, **settings)


def test_threads_in_another_folder_load_a_relative_plugin(tmp_path, small, monkeypatch):
    (tmp_path / "own.py").write_text(PLUGIN)
    spec = {
        "model": {"kind": "mean", "plugin": "own.py"},
        "moments": {"valid": "first", "uncertain": "rest"},
        "stability": {"draws": 16},
    }
    save_job(tmp_path, spec, small.data)
    with cluster(threads_per_worker=4) as workers:
        monkeypatch.chdir(tmp_path)
        run = pel(
            "stability", "spec.yaml", "--format", "csv", "--scheduler", workers.scheduler_address
        )
    assert run.exit_code == 0, run.stderr
    assert run.stdout == pel("stability", "spec.yaml", "--format", "csv", "--jobs", 1).stdout


def test_a_worker_of_another_release_is_refused():
    def age():
        import pelcli.version

        pelcli.version.__version__ = "0.9"

    with cluster(threads_per_worker=1) as workers, Client(workers, set_as_default=False) as client:
        client.run(age)
        run = pel(
            "simulate",
            "-",
            "--scheduler",
            workers.scheduler_address,
            stdin="{design: linear, draws: 2}",
        )
    assert run.exit_code == 2
    assert "version of pel is 0.9" in run.stderr


def test_a_cluster_with_no_worker_is_waited_for_and_a_lost_scheduler_is_named(tmp_path):
    (tmp_path / "study.yaml").write_text("{design: linear, draws: 2}")
    with cluster(n_workers=0) as empty:
        command = ["simulate", "study.yaml", "--scheduler", empty.scheduler_address]
        process = subprocess.Popen(
            [sys.executable, "-m", "pelcli", *command],
            cwd=tmp_path,
            stderr=subprocess.PIPE,
            text=True,
        )
        first_line = process.stderr.readline()
    rest = process.communicate(timeout=120)[1]
    assert "has no worker. Waiting" in first_line
    assert "Lost the Dask scheduler" in rest
    assert "Traceback" not in rest
    assert process.returncode == 2


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


@pytest.fixture
def running(tmp_path):
    """A long study that has finished some draws, and its workers."""
    (tmp_path / "study.yaml").write_text(
        "{design: {n: 80, instruments: 8, invalid: 2}, draws: 20000}"
    )
    command = [
        sys.executable,
        "-m",
        "pelcli",
        "simulate",
        "study.yaml",
        "--jobs",
        "2",
        "--out",
        ".",
    ]
    journal = tmp_path / "draws.jsonl"
    with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.PIPE, text=True) as process:
        wait_for(lambda: journal.exists() and journal.read_text().count("\n") > 2)
        workers = [
            each
            for each in psutil.Process(process.pid).children()
            if "LokyProcess" in str(each.cmdline())
        ]
        assert len(workers) == 2
        yield process, workers
        process.kill()


def test_a_killed_worker_says_how_to_resume(running):
    process, workers = running
    workers[0].kill()
    assert "resumes from its finished draws" in process.communicate(timeout=120)[1]
    assert process.returncode == 2


@pytest.mark.parametrize("name", ["SIGTERM", "SIGKILL"])
def test_ending_pel_ends_its_workers(running, name):
    process, workers = running
    process.send_signal(getattr(signal, name))

    def is_gone(worker):
        try:
            return worker.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    wait_for(lambda: all(map(is_gone, workers)))


KILLED_SAVE = """
import os, pathlib, sys
from pelcli.results.files import write_files

move, left = pathlib.Path.replace, int(sys.argv[2])

def counted(source, target):
    global left
    if not left:
        os.kill(os.getpid(), 9)
    left -= 1
    move(source, target)

pathlib.Path.replace = counted
write_files(pathlib.Path(sys.argv[1]), dict.fromkeys(["a.csv", "results.json", "z.csv"], "new"))
"""


@pytest.mark.parametrize("n_moves", [1, 2, 4, 5])
def test_a_kill_between_renames_never_mixes_two_runs(tmp_path, n_moves):
    for name in ("a.csv", "results.json", "z.csv"):
        (tmp_path / name).write_text("old")
    assert (
        subprocess.run([sys.executable, "-c", KILLED_SAVE, tmp_path, str(n_moves)]).returncode == -9
    )
    assert len({path.read_text() for path in tmp_path.glob("*.csv")}) <= 1
    assert sum(path.read_text() == "old" for path in tmp_path.rglob("*") if path.is_file()) == 3
    with pytest.raises(pelcli.OutputError, match="killed while it saved"):
        pelcli.load(tmp_path)


def test_a_closed_pipe_on_windows_is_told_from_a_bad_file_name():
    assert _is_closed_pipe(OSError(errno.EINVAL, "Invalid argument"), "win32")
    assert not _is_closed_pipe(OSError(errno.EINVAL, "Invalid argument", "a?.csv"), "win32")
    assert not _is_closed_pipe(OSError(errno.EINVAL, "Invalid argument"), "linux")
