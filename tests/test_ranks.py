"""Two gloo ranks on loopback."""

import os
import runpy
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

import pgkinn_ufl as pg
from pgkinn_ufl.solvers import distributed

SCRIPT = str(Path(__file__).with_name("ranks_script.py"))
LOOPBACK = {"GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0"}
ENVIRONMENT = {**os.environ, **LOOPBACK, "OMP_NUM_THREADS": "1"}
script = runpy.run_path(SCRIPT)


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return str(probe.getsockname()[1])


def output(folder, rank):
    return "".join(path.read_text() for path in folder.glob(f"logs/**/{rank}/*.log"))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Where the script has run under torchrun, with each rank's output in its own file."""
    folder = tmp_path_factory.mktemp("ranks")
    command = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    command += ["--master-addr=127.0.0.1", f"--master-port={free_port()}"]
    command += ["--redirects=3", "--log-dir=logs", SCRIPT]
    run = subprocess.run(command, cwd=folder, env=ENVIRONMENT, capture_output=True, timeout=600)
    assert run.returncode != 0, "rank 1 kills itself in the last solve"
    assert (folder / "checkpoint.npz").exists(), output(folder, 0) + output(folder, 1)
    return folder


def test_one_process_shares_nothing():
    tensor = torch.ones(2)
    assert distributed.is_root() and distributed.share(range(3)) == [0, 1, 2]
    assert distributed.summed(tensor) is tensor and distributed.gathered("a") == ["a"]


def test_the_steps_equal_those_of_one_process(folder):
    with pytest.warns(pg.ConvergenceWarning, match="max_iterations"):
        _, alone = script["results"](progress=False)
    first, second = (np.load(folder / f"rank_{rank}.npz") for rank in (0, 1))
    for name, values in alone.items():
        assert np.array_equal(first[name], second[name])
        assert np.abs(first[name] - values).max() <= 1e-11 * np.abs(values).max()


def test_only_one_rank_prints_and_writes(folder):
    first, second = output(folder, 0), output(folder, 1)
    assert "starting" in first and "ConvergenceWarning" in first
    assert "starting" not in second and "Warning" not in second
    names = sorted(path.name for path in folder.glob("*_by_*"))
    assert names == ["saved_by_0.npz", "written_by_0.vtu"]
    assert "2 processes" in str(pg.load(folder / names[0]).report)


def test_a_refusal_on_one_rank_is_raised_on_both(folder):
    first, second = ((folder / f"refusal_{rank}.txt").read_text() for rank in (0, 1))
    assert first == second and "not finite" in first


def test_ranks_with_different_loads_are_refused(folder):
    assert all("different problems" in (folder / f"mismatch_{r}.txt").read_text() for r in (0, 1))


def test_a_killed_rank_ends_the_run_and_leaves_a_checkpoint(folder):
    assert "Rank 0 of 2 lost contact" in output(folder, 0)
    path = folder / "checkpoint.npz"
    saved = pg.load(path)([[0.5]], {"a": 0.3, "b": 1})
    resumed = pg.solve(**script["posed"](pg.KAN()), tol=2e-2, checkpoint=path, progress=False)
    assert resumed.report.converged and resumed.report.history[0].loss < 0.2
    assert saved == pytest.approx(resumed([[0.5]], {"a": 0.3, "b": 1}), rel=0.05)
