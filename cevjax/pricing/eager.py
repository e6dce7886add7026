"""Routing in a plain call: only the methods that the batch needs are compiled and run."""

from itertools import zip_longest

import numpy as np

from cevjax.methods.base import Method
from cevjax.methods.cev.closed_form import ClosedForm
from cevjax.pricing.blocks import Task, run_tasks, solve_tasks, survey_columns
from cevjax.pricing.kernel import unsolved
from cevjax.pricing.layout import Out, Request
from cevjax.status import Status


def evaluate_each(request: Request, inputs: np.ndarray, formulas: int = 0) -> np.ndarray:
    """The jet of a matrix of inputs, with a solve for every contract.

    The caller vouches that the first `formulas` columns belong to the closed form, which saves their survey.
    """
    if inputs.shape[1] == 0:
        return np.zeros((request.terms, len(Out), 0))
    attempts = [(i, attempt) for i, method in enumerate(request.methods) for attempt in method.attempts()]
    known = [[0 if isinstance(method, ClosedForm) else np.inf] for method in request.methods]
    efforts = np.hstack([np.tile(known, formulas), survey_columns(request.methods, inputs[:, formulas:])])
    efforts = efforts[[i for i, _ in attempts]]
    jet = np.asarray(unsolved(request, np.isnan(efforts[0])))
    untried = np.isfinite(efforts)
    while (is_due := untried.any(axis=0) & (jet[0, Out.STATUS] != Status.OK)).any():
        choice = np.where(is_due, untried.argmax(axis=0), -1)
        tasks = []
        for index, (_, (method, budget)) in enumerate(attempts):
            if not len(columns := np.flatnonzero(choice == index)):
                continue
            untried[index, columns] = False
            hardest_first = columns[np.argsort(-efforts[index, columns], kind="stable")]
            tasks.append(solve_tasks(method, budget, request, inputs, hardest_first, jet))
            # Only the fixed grid's brief attempts have a budget.
            if request.derivatives and request.needs_boundary and np.isfinite(budget):
                tasks.append(_boundary_warm_up(method, inputs[:, columns[:1]]))
        # Interleaved, so that different methods compile side by side on a first call.
        run_tasks([task for group in zip_longest(*tasks) for task in group if task])
    return jet


def _boundary_warm_up(method: Method, column: np.ndarray) -> list[Task]:
    """`sharpened_boundary` solves without derivatives. Its kernel compiles now, while a core is free."""
    return solve_tasks(method, 0, Request((method,)), column, np.arange(1), np.empty((1, len(Out), 1)))
