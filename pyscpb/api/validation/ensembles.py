"""The value of a policy on the paths that the fit of its Markov chains has held out."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pyscpb.api.analysis import evaluation
from pyscpb.api.validation.cross_validation import improved
from pyscpb.api.validation.procedures import MultistageProcedure
from pyscpb.core.deadline import Deadline
from pyscpb.core.seeds import Purpose, generator
from pyscpb.multistage.graph.policy_graph import PolicyGraph
from pyscpb.results.record import Estimate
from pyscpb.results.result import Result
from pyscpb.runtime.options import Options
from pyscpb.runtime.progress import Monitor
from pyscpb.uncertainty.history import History
from pyscpb.uncertainty.processes import held_out_paths


def on_held_out_paths(graph: PolicyGraph, result: Result, options: Options) -> Result:
    """Add the objective on new data to a result. The other random values are drawn."""
    held_out = held_out_paths(graph.sampler)
    count = min(len(own) for own, _ in held_out)
    paths = graph.sampler.draw(generator((options.seed, Purpose.ROWS)), count)
    for own, span in held_out:
        paths[:, span] = own[:count]

    def valued(deadline: Deadline, _: Monitor) -> Iterator[Result]:
        subject = MultistageProcedure(graph).subject(result, deadline)
        history = History(paths, np.ones(count), is_sample=True)
        with evaluation.evaluating(subject, options, count) as evaluator:
            timed = replace(evaluator, deadline=deadline)
            found = evaluation.evaluate(timed, subject, options, True, None, history)
        assert isinstance(found, Estimate)
        yield replace(result, out_of_sample=found)

    return improved(result, options, valued, "There is no figure for new data")
