import os
import signal
import threading

import highspy
import numpy as np
import pytest

from pyscpb.core.deadline import Deadline
from pyscpb.solvers.linear import highs


def test_ctrl_c_ends_a_search_that_would_take_hours():
    solver = highspy.Highs()
    solver.silent()
    chosen = solver.addBinaries(50)
    for weights in np.random.default_rng(0).integers(100, size=(6, 50)):  # a market split problem
        solver.addConstr((chosen * weights).sum() == int(weights.sum()) // 2)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Timer(0.5, os.kill, (os.getpid(), signal.SIGINT)).start()
    try:
        with pytest.raises(KeyboardInterrupt):
            highs.run(solver, Deadline(60))
    finally:
        signal.signal(signal.SIGINT, previous)
    assert solver.getModelStatus() == highs.Status.kInterrupt
