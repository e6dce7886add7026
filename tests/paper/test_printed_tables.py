"""The quick cases of the paper's section 3."""

from functools import partial

import numpy as np
import pandas as pd
import pytest

import cevjax
from experiments.paper import printed
from experiments.paper.__main__ import main
from experiments.paper.report import Report

PAPERS_BEST = cevjax.DCSL(h=0.03, gammas=(0.5, 1, 1.5, 2), tol=1e-6)


@pytest.mark.parametrize("name", ["FIRST", "SECOND", "THIRD"])
def test_prices_and_deltas_agree_to_one_unit_of_the_last_digit(name):
    example = getattr(printed, name)
    solution = cevjax.solve(example.option, example.model, method=PAPERS_BEST)
    unit = 10.0**-example.decimals
    assert np.asarray(solution.price) == pytest.approx(example.prices[PAPERS_BEST], abs=unit)
    if example.deltas:
        assert np.asarray(solution.delta) == pytest.approx(example.deltas[PAPERS_BEST], abs=unit)


@pytest.mark.slow
def test_boundary_converges_at_third_order():
    option, model = printed.CONVERGENCE_OPTION, printed.FIRST.model
    # Far fewer steps than the paper takes: the error in time is still negligible.
    schemes = [cevjax.DCSL(h, printed.NEAR, rk4_steps=4000) for h in printed.CONVERGENCE_H[:3]]
    traces = [scheme.trace(option, model) for scheme in schemes]
    differences = np.abs(np.diff([trace.boundary[-1] for trace in traces]))
    assert np.log2(differences[0] / differences[1]) >= 3
    assert differences == pytest.approx(printed.CONVERGENCE_DIFFERENCES[:2], rel=0.02)
    assert traces[0].step_sizes == pytest.approx(np.full(4000, 0.2 / 4000))


@pytest.mark.slow
def test_command_reproduces_the_eight_digit_table_and_draws_the_figures(tmp_path, capsys, monkeypatch):
    # The converged column is not under test, and its method is slow to compile.
    monkeypatch.setattr("experiments.paper.tables.converged", partial(cevjax.solve, method=PAPERS_BEST))
    assert main(["--only", "eight-digits", "figures", "-o", str(tmp_path)]) == 0
    assert (tmp_path / "report.txt").read_text() == capsys.readouterr().out
    for quantity in ("prices", "deltas"):
        table = pd.read_csv(tmp_path / f"eight_digit_{quantity}.csv")
        assert table.ours.to_numpy() == pytest.approx(table.printed.to_numpy(), abs=5e-6)
    assert {path.name for path in tmp_path.glob("*.png")} == {"grids.png", "step_sizes.png"}


def test_command_fails_when_a_claim_does(tmp_path, capsys, monkeypatch):
    def section(report: Report):
        report.judge("a claim", np.nan <= 1)

    monkeypatch.setattr("experiments.paper.__main__.SECTIONS", {"only": section})
    assert main(["-o", str(tmp_path)]) == 1
    assert "FAIL  a claim" in capsys.readouterr().out
