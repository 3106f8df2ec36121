"""A long solve of the kernel ends at its deadline and at Ctrl-C."""

import signal

import numpy as np
import pytest
from pytest import approx

from pyscpb.core.deadline import NEVER, Deadline, Expired
from pyscpb.solvers.simplex import blocks, kernel
from tests.programs import depots


@pytest.fixture
def long_stage(monkeypatch):
    monkeypatch.setattr(blocks, "_BRIEF", 0)
    return depots(40)._compile().second


def shortage_alone(stage, deadline):
    """With no stock, each of the 40 demands of 10 is short, at 9 a unit."""
    return kernel.kernel_for(stage, deadline).solve(np.zeros(40), np.full(40, 10.0))


def stop_before_the_first_pivot(monkeypatch, action):
    """The machine code begins only once the caller has acted, and has set the flag."""
    real = kernel.call_until

    def call_until(deadline, stop, call):
        def late():
            action()
            while not stop[0]:
                pass
            call()

        real(deadline, stop, late)

    monkeypatch.setattr(kernel, "call_until", call_until)


@pytest.mark.parametrize("error", [Expired, KeyboardInterrupt])
def test_a_stopped_solve_makes_no_more_pivots_and_spoils_no_later_one(long_stage, error):
    deadline, counter = Deadline(), kernel.kernel_for(long_stage)
    before = counter.pivots
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.MonkeyPatch.context() as patch, pytest.raises(error):
            stop_before_the_first_pivot(
                patch,
                deadline.expire if error is Expired else lambda: signal.raise_signal(signal.SIGINT),
            )
            shortage_alone(long_stage, deadline)
    finally:
        signal.signal(signal.SIGINT, previous)
    assert counter.pivots == before
    assert shortage_alone(long_stage, NEVER).value == approx(3600)
    assert counter.pivots > before
