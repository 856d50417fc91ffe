import json
import os
from pathlib import Path

import pytest
from numpy.testing import assert_array_equal

import rds
from rds.estimation.cohorts import Cohort

SWEEP = "sweep sheared-cycle --vary b=0:0.6:3 --vary sigma=0.5,1 --dt 0.05 --time 20 --paths 4"


@pytest.fixture(autouse=True)
def serial():
    with rds.use_threads(1):
        yield


def test_a_sweep_is_saved_printed_and_plotted(command):
    printed = json.loads(command(f"{SWEEP} --output map.nc --output map.csv --json").stdout)
    study = rds.load("map.nc")
    assert study["b"].values.tolist() == printed["grid"]["b"] == [0, 0.3, 0.6]
    assert_array_equal(study["stderr"], printed["stderr"])
    assert (
        command("plot map.nc").exit_code == command("plot map.nc --output map.pdf").exit_code == 0
    )
    assert sorted(os.listdir()) == ["map.csv", "map.nc", "map.pdf", "map.png"]


def test_the_cells_of_a_sweep_share_a_run_and_have_their_own_results(command, monkeypatch):
    together = json.loads(command(f"{SWEEP} --json").stdout)
    for row, b in enumerate(together["grid"]["b"]):
        line = f"lyapunov sheared-cycle --set b={b} --set sigma=1 --dt 0.05 --time 20 --paths 4"
        alone = json.loads(command(f"{line} --count 1 --json").stdout)
        assert together["value"][row][1] == pytest.approx(alone["value"], rel=1e-9)
        assert together["error"][row][1] == pytest.approx(alone["error"], rel=1e-6)
    sizes, extend = [], Cohort.extend

    def counting(cohort, *args, **options):
        sizes.append(cohort.paths.members)
        extend(cohort, *args, **options)

    monkeypatch.setattr(Cohort, "extend", counting)
    command(f"{SWEEP} --sampling-only")
    assert sizes == [6]


def test_a_data_file_is_replaced_only_by_force(command):
    Path("old.nc").write_text("precious")
    line = "lyapunov ornstein-uhlenbeck --time 1 --json --output old.nc"
    assert "--force" in command(line).stderr
    assert Path("old.nc").read_text() == "precious"
    assert "not a netCDF" in command("plot old.nc").stderr
    assert (
        json.loads(command(f"{line} --force").stdout)["value"] == rds.load("old.nc").value.tolist()
    )


def test_attractors_and_seeds_can_be_swept_into_a_store(command):
    line = "sweep kicked-rotor --analysis attractor --vary k=0:3:4 --points 50 --store kept"
    assert command(f"{line} --output b.png").exit_code == 0
    assert rds.load("kept")["points"].shape == (4, 50, 2)
    assert "points: 50 then, 60 now" in command(f"{line} --points 60").stderr
    assert command(f"{line} --points 60 --trust-store").exit_code == 0
    assert rds.load("kept")["points"].shape == (4, 50, 2)
    assert "seed" in command("sweep ornstein-uhlenbeck --vary seed=0:3:4 --time 1").stdout


def test_a_scheduler_gives_the_same_numbers(command):
    from distributed import LocalCluster

    options = {
        "processes": False,
        "protocol": "tcp",
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with LocalCluster(n_workers=1, **options) as cluster:
        remote = command(f"{SWEEP} --json --scheduler {cluster.scheduler_address}")
    assert json.loads(remote.stdout) == json.loads(command(f"{SWEEP} --json").stdout)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--vary B=1,2", "Did you mean 'b'"),
        ("--vary b=0:2", "FIRST:LAST:COUNT"),
        ("--vary b=0:2:0.1", "whole number"),
        ("--vary b=1 --vary b=2", "twice"),
        ("--vary b=1,2 --dt 0.3 --time 1 --output a.nc", "Every cell failed.*time=0.9"),
        ("--vary b=1,2 --vary sigma=1,2 --vary dt=0.1,0.2 --output a.png", "must end in .nc"),
    ],
)
def test_a_mistake_gets_a_message_and_leaves_nothing(command, options, message):
    done = command(f"sweep sheared-cycle {options}")
    assert done.exit_code == 1
    assert all(part in done.stderr for part in message.split(".*"))
    assert not os.listdir()
