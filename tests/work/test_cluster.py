"""Workers that die, large models and cancellation, on a Dask cluster on this machine."""

import asyncio
import concurrent.futures
import os
import subprocess
import sys
import threading
import time

import attrs
import dask
import numpy as np
import pytest
from distributed import Client, Future, LocalCluster
from numpy.testing import assert_array_equal

import rds
from examples import Duffing
from rds.work import dispatch

LOCAL = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None}


def killing(log):
    def analysis(model):
        if model.sigma == 2:
            with log.open("a") as file:
                file.write(".")
            os._exit(1)
        return model.sigma

    return analysis


@pytest.mark.slow
def test_a_fatal_cell_costs_two_workers_and_no_other_cell(client, tmp_path, monkeypatch):
    async def slowly(*arguments, gather=client._gather_remote):
        # The worker then dies with finished results that were not fetched yet.
        await asyncio.sleep(0.5)
        return await gather(*arguments)

    monkeypatch.setattr(client, "_gather_remote", slowly)
    with pytest.warns(UserWarning, match=r"1 of 6 cells.*worker died"):
        study = rds.sweep(killing(tmp_path / "log"), Duffing(), {"sigma": range(6)}, client)
    assert_array_equal(study["value"], [0, 1, np.nan, 3, 4, 5])
    assert (tmp_path / "log").read_text() == ".."


@pytest.mark.slow
def test_a_sweep_ends_when_no_worker_comes_back(tmp_path):
    model = attrs.make_class("Model", ["sigma"])(0)
    with LocalCluster(n_workers=0, **LOCAL) as local, Client(local) as client:
        command = [sys.executable, "-m", "distributed.cli.dask_worker", local.scheduler_address]
        command += ["--no-nanny", "--no-dashboard", "--nthreads=1", "--host=127.0.0.1"]
        workers = [subprocess.Popen(command, stderr=subprocess.DEVNULL) for _ in range(2)]
        try:
            client.wait_for_workers(2)
            with (
                dask.config.set({dispatch.PATIENCE_SETTING: "1s"}),
                pytest.warns(UserWarning, match=r"1 of 6 cells.*last worker died"),
            ):
                study = rds.sweep(killing(tmp_path / "log"), model, {"sigma": range(6)}, client)
        finally:
            for worker in workers:
                worker.kill()
                worker.wait()
    assert_array_equal(study["value"], [0, 1, np.nan, 3, 4, 5])


@pytest.fixture(scope="module")
def threads():
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, processes=False, **LOCAL) as local,
        Client(local) as client,
    ):
        yield client


def test_a_large_model_is_sent_once(threads, monkeypatch, recwarn):
    sent, submit = [], threads.submit

    def counted(function, *arguments, **options):
        sent.extend(len(each) for each in arguments if isinstance(each, bytes))
        return submit(function, *arguments, **options)

    monkeypatch.setattr(threads, "submit", counted)
    model = attrs.make_class("Model", ["gain", "weights"])(0, np.arange(1_500_000.0))
    study = rds.sweep(lambda m: m.gain * m.weights[-1], model, {"gain": range(20)}, threads)
    assert_array_equal(study["value"], np.arange(20) * 1_499_999)
    assert 12e6 < sum(sent) < 13e6
    assert not [warning for warning in recwarn if "large graph" in str(warning.message)]


def test_cancelling_on_the_cluster_is_explained_and_the_store_resumes(threads, tmp_path):
    def analysis(model):
        time.sleep(0.1)
        return model.sigma

    def cancel():
        while not (tmp_path / "cells.sqlite").exists() or len(threads.futures) < 5:
            time.sleep(0.01)
        threads.cancel([Future(key, threads) for key in list(threads.futures)])

    threading.Thread(target=cancel, daemon=True).start()
    with pytest.raises(concurrent.futures.CancelledError, match=r"cancelled.*Repeat the call"):
        rds.sweep(analysis, Duffing(), {"sigma": range(12)}, threads, tmp_path)
    study = rds.sweep(analysis, Duffing(), {"sigma": range(12)}, threads, tmp_path)
    assert_array_equal(study["value"], range(12))


def test_cancelling_a_long_run_is_explained():
    class Cancelling:
        def submit(self, *arguments):
            (future := concurrent.futures.Future()).cancel()
            return future

    with pytest.raises(OSError, match="cancelled"):
        rds.stationary_mean(
            Duffing().discretize(0.01), [1, 0], "q", time=1e5, executor=Cancelling()
        )
