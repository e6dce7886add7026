"""Many chains: in order, with bounded memory, on any executor, and from the command line."""

import io
import itertools
import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pandas as pd
import pytest

import cevjax
from cevjax.calibration.workers import in_order
from cevjax.cli.main import main

CHEAP = {"rate": 0.05, "exercise": "european"}
FLAGS = ["--rate", "5%", "--exercise", "european", "-o", "fits/"]


@pytest.fixture
def folder(monkeypatch, tmp_path, example_text):
    monkeypatch.chdir(tmp_path)
    Path("a.csv").write_text(example_text)
    Path("bad.csv").write_text("no,quotes\n1,2\n")
    Path("b.csv").write_text(example_text.replace("100.00", "100.01", 1))
    return tmp_path


@pytest.fixture
def in_this_process(monkeypatch):
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "1")


def two_days(chain):
    table = chain.quotes[["kind", "strike", "expiry", "bid", "ask"]].assign(spot=100.0, underlying="XYZ")
    return pd.concat([table.assign(date=date) for date in ("2024-01-03", "2024-01-04")])


def assert_fits_and_failures(executor):
    with open("a.csv", "rb") as stream:
        a, bad, missing, b, again = cevjax.calibrate_many(
            ["a.csv", "bad.csv", "none.csv", "b.csv", stream], executor, **CHEAP
        )
    assert isinstance(bad, ValueError) and isinstance(missing, OSError | ValueError) and b.spot == 100.01
    assert a.sigma == pytest.approx(cevjax.calibrate("a.csv", **CHEAP).sigma, abs=1e-9) == again.sigma


def test_a_bad_source_stops_nothing(folder):
    with ThreadPoolExecutor(2) as executor:
        assert_fits_and_failures(executor)


@pytest.mark.slow
def test_on_every_core(folder):
    assert_fits_and_failures(None)


@pytest.mark.slow
def test_on_dask(folder):
    distributed = pytest.importorskip("distributed")
    loopback = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    settings = {
        "host": "127.0.0.1",
        "protocol": "tcp",
        "dashboard_address": None,
        "scheduler_kwargs": loopback,
    }
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, processes=False, **settings) as cluster,
        distributed.Client(cluster) as client,
    ):
        assert_fits_and_failures(client.get_executor())


@pytest.mark.slow
def test_a_worker_that_dies_fails_only_its_own_item(monkeypatch):
    monkeypatch.setattr("cevjax.calibration.workers._most_workers", lambda: 2)
    results = list(in_order(lambda x: os._exit(1) if x == 1 else (x, os.getpid()), range(4), None))
    assert isinstance(results.pop(1), Exception) and [x for x, _ in results] == [0, 2, 3]
    assert os.getpid() not in {worker for _, worker in results}


def test_sources_are_taken_only_as_they_are_needed():
    endless = itertools.count()
    with ThreadPoolExecutor(2) as executor:
        assert list(itertools.islice(in_order(str, endless, executor, ahead=3), 10)) == list("0123456789")
    assert next(endless) <= 13


def test_a_table_of_several_days_is_split(example_chain, in_this_process):
    fits = cevjax.calibrate_many([two_days(example_chain), io.StringIO("")], split=True, **CHEAP)
    first, second, empty = fits
    assert (str(first.date), str(second.date), first.underlying) == ("2024-01-03", "2024-01-04", "XYZ")
    assert isinstance(empty, ValueError)


@pytest.mark.parametrize(
    "settings",
    [{}, {"rate": 0.05, "surfaces": True}, {"rate": 0.05, "ahead": 0}, {"rate": 0.05, "executor": 4}],
)
def test_settings_that_would_fail_every_chain_raise_at_once(settings):
    with pytest.raises((TypeError, ValueError)):
        cevjax.calibrate_many(["a.csv"], **settings)


def test_the_command_skips_only_what_is_done_with_the_same_input_and_settings(
    folder, in_this_process, capsys
):
    def run(*more):
        code = main(["calibrate", "a.csv", "bad.csv", "b.csv", *FLAGS, *more])
        lines = capsys.readouterr().err.splitlines()
        return code, [line.split()[1] for line in lines if "skipped" in line], pd.read_csv("fits/summary.csv")

    code, skipped, summary = run()
    assert (code, skipped, summary["status"].tolist()) == (1, [], ["ok", "failed", "ok"])
    assert summary["sigma"][2] == pytest.approx(cevjax.load_calibration("fits/b.json").sigma)
    assert sorted(os.listdir("fits")) == ["a.json", "b.json", "summary.csv"]
    _, skipped, again = run()
    assert skipped == ["a.json:", "b.json:"] and again.equals(summary)
    Path("b.csv").write_text(Path("a.csv").read_text())
    assert run()[1] == ["a.json:"] and run("--robust")[1] == []
    Path("fits/a.json").write_text(Path("fits/a.json").read_text()[:500])
    assert run("--robust")[1] == ["b.json:"]


def test_the_command_splits_and_keeps_like_names_apart(folder, example_chain, in_this_process):
    for name in ("x", "y"):
        os.mkdir(name)
        two_days(example_chain).to_csv(f"{name}/all.csv.gz", index=False)
    assert main(["calibrate", "x/all.csv.gz", "y/all.csv.gz", "--split", *FLAGS]) == 0
    assert pd.read_csv("fits/summary.csv")["fit"].tolist() == [
        f"{x}_all_XYZ_2024-01-0{day}.json" for x in "xy" for day in "34"
    ]


def test_the_command_replaces_nothing_but_its_own_files(folder, in_this_process, capsys):
    os.mkdir("fits")
    Path("fits/a.json").write_text("{}")
    assert main(["calibrate", "a.csv", *FLAGS]) == 1 and Path("fits/a.json").read_text() == "{}"
    Path("fits/summary.csv").write_text("mine")
    assert main(["calibrate", "b.csv", *FLAGS]) == 2 and Path("fits/summary.csv").read_text() == "mine"
    assert (
        main(["calibrate", "a.csv", "b.csv", "--rate", "5%"]) == 2 and "-o fits/" in capsys.readouterr().err
    )


@pytest.mark.slow
def test_killing_the_command_loses_no_finished_fit(folder, in_this_process, example_text, capsys):
    names = [f"{number:02}.csv" for number in range(30)]
    for name in names:
        Path(name).write_text(example_text)
    with subprocess.Popen([sys.executable, "-m", "cevjax", "calibrate", *names, *FLAGS]) as process:
        while not Path("fits/01.json").exists() and process.poll() is None:
            time.sleep(0.02)
        process.kill()
    assert main(["calibrate", *names[:2], *FLAGS]) == 0 and capsys.readouterr().err.count("skipped") == 2
