"""Solve a batch a chunk at a time, and then what each chunk has left open, one by one."""

import math
import time
from collections.abc import Callable
from concurrent.futures import CancelledError, ThreadPoolExecutor
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from accelplug.api.minimize import minimize
from accelplug.batch import host
from accelplug.batch.arguments import Terms
from accelplug.batch.outcomes import Outcomes
from accelplug.batch.part import Part
from accelplug.batch.plan import Plan
from accelplug.common import blas
from accelplug.common.arrays import Array, all_finite
from accelplug.contracts.backend import Backend
from accelplug.contracts.decisions import Stop
from accelplug.contracts.result import Status
from accelplug.problems.batch import BadData, Batch
from accelplug.registry.selection import portable, to_numpy

_UNSETTLED = "since the batch did not settle it"
_BAD_START = Stop(Status.non_finite, "Its x0 holds NaN or infinity; fill that row, as with 0.")
_SMALLEST_SHARE = 8  # Python would be most of the work of a thread with less than 1/8 of a chunk.


class Task(NamedTuple):
    """What is to be done with the problems of a batch. It is small enough to send to a worker.

    Attributes:
        x0: A row for each problem or one for all, in any library; None for the problems' own start.
        obstacle: Why the problems cannot be solved together, if they cannot.
        alone: Arguments of `minimize`, for a problem that is solved alone.
    """

    plan: Plan
    terms: Terms
    x0: Array | None
    obstacle: str | None
    alone: dict[str, Any]

    def of(self, rows: slice) -> "Task":
        x0 = self.x0 if self.x0 is None or self.x0.shape[0] == 1 else self.x0[rows, ...]
        return self._replace(terms=self.terms.of(rows), x0=x0)


def solve(
    batch: Batch, task: Task, backend: Backend, report: Callable[[int], None], threads: int
) -> Outcomes:
    """`report` is told how many have ended so far."""
    found = Outcomes(batch.shape[0], math.prod(batch.shape[1:]), batch.dtype)
    if not task.obstacle:
        _in_chunks(batch, task, backend, found, report, threads)
    ended = int(found.ended.sum())
    for count, i in enumerate(np.flatnonzero(~found.ended).tolist(), 1):
        _alone(batch, i, task, backend, found)
        report(ended + count)
    return found


def solve_on_a_worker(task: Task, rows: slice, batch: Batch) -> tuple[int, Outcomes]:
    """`batch` has just these rows of the whole."""
    return rows.start, solve(batch, task.of(rows), batch.home, lambda _: None, threads=1)


def _slices(count: int, most: int, threads: int) -> list[slice]:
    """Of even lengths, and as many for each thread."""
    chunks = -(-count // most)
    if count * _SMALLEST_SHARE >= most * threads:
        chunks = min(-(-chunks // threads) * threads, count)
    return [slice(count * i // chunks, count * (i + 1) // chunks) for i in range(chunks)]


def _in_chunks(
    batch: Batch,
    task: Task,
    backend: Backend,
    found: Outcomes,
    report: Callable[[int], None],
    threads: int,
) -> None:
    threads = 1 if batch.is_function else threads
    slices = _slices(batch.shape[0], batch.chunk_size(backend), threads)
    ended, abandoned = dict.fromkeys((rows.start for rows in slices), 0), False
    with backend.session(batch.dtype):
        objective = batch.placed(backend, task.plan.helped and task.terms.leaves_last_entry())

    def run(rows: slice) -> None:
        own, dtype = task.of(rows), batch.dtype
        outcomes = Outcomes(count := rows.stop - rows.start, found.x.shape[1], dtype)

        def notify() -> None:
            if abandoned:
                raise CancelledError
            ended[rows.start] = int(outcomes.ended.sum())
            report(sum(ended.values()))

        with backend.session(dtype), backend.fusing(dtype, count * batch.width, 0) as kernels:
            x = backend.asarray(np.zeros(outcomes.x.shape, dtype), dtype)
            if own.x0 is not None:
                x0 = backend.asarray(portable(own.x0, backend), dtype)
                x = x + backend.xp.reshape(x0, (-1, x.shape[1]))
            part = Part(np.arange(count), objective(rows), own.terms.placed(backend, x), outcomes)
            host.solve(part, x, own.x0 is None, task.plan, notify)
        outcomes.kernels = kernels
        found.insert(rows.start, outcomes)
        notify()

    if threads == 1 or len(slices) == 1:
        for rows in slices:
            run(rows)
        return
    with blas.one_thread(), ThreadPoolExecutor(threads, "accelplug") as pool:
        try:
            list(pool.map(run, slices))
        finally:
            abandoned = True  # After an error or Ctrl-C, the others stop at their next check.


def _alone(batch: Batch, i: int, task: Task, backend: Backend, outcomes: Outcomes) -> None:
    """From its start, so that the result is just that of a single solve."""
    limits = task.plan.limits
    if limits.is_overdue():
        outcomes.record_fault(i, limits.out_of_time)
        return
    try:
        problem = batch.member(i, backend)
    except BadData as fault:
        outcomes.record_fault(i, fault.stop)
        return
    left = None if limits.deadline is None else max(limits.deadline - time.monotonic(), 0)
    arguments = problem | task.terms.of(i).arguments() | task.alone
    arguments["backend"] = backend
    with backend.session(batch.dtype):
        x0 = None if task.x0 is None else task.x0[i % task.x0.shape[0], ...]
        x0 = None if x0 is None else backend.asarray(portable(x0, backend), batch.dtype)
        if x0 is not None and not all_finite(x0):
            outcomes.record_fault(i, _BAD_START)
            return
    result = minimize(x0=x0, max_time=left, **arguments)
    if result.status is Status.stopped:
        result = replace(result, message=limits.out_of_time.message)
    outcomes.record_alone(i, result, to_numpy(result.x), task.obstacle or _UNSETTLED)
