"""The gap of a run's policy, with the sizes of the samples that bound it from both sides."""

from __future__ import annotations

import math
import time

from pyscpb.core.arrays import power_above, power_below
from pyscpb.core.deadline import NEVER, Deadline
from pyscpb.core.seeds import Purpose, Seed
from pyscpb.multistage import bounds, tree
from pyscpb.multistage.bounds import BATCHES, TREES, Assessment
from pyscpb.multistage.run import Run
from pyscpb.multistage.sddp import in_turn
from pyscpb.multistage.simulation import CONTROL_DRAWS
from pyscpb.multistage.training import LARGEST_SIZE, Training

ROUNDING = 1e-9
_SMALLEST_BATCH, _LARGEST_BATCH = 16, 16_384  # paths
_COLD = 8  # solves in training that take as long as one of the policy's own
_MARGIN = 0.25  # of the gap, for each of the two margins
_LOOSE = 0.02  # stands in for the gap in the objective's margin, where none is asked for
_FEWEST_POINTS = 64  # of a sweep, if the training has that many
_POINTS_PER_OUTCOME = 4  # where time forces a choice between the two
_ITERATIONS = 1.1  # the work on a tree over that of its sweep
_TIMED_TREES = 6, 32  # that a time limit is planned for, and that are solved if the time allows
_TREES_WORK = 3  # times the default budget of the training


class Certificate:
    """`latest` is the newest policy that was assessed, and `bound` holds for the optimum."""

    def __init__(self, run: Run, training: Training) -> None:
        self._run, self._training = run, training
        self.latest: Assessment | None = None
        self._sampled_bound, self._tree_size, self._batch = -math.inf, 0, _SMALLEST_BATCH
        self._looks, self._assessed_at, self._bounded_at = 0, -1, -1

    @property
    def bound(self) -> float:
        return self._training.method.bound if self._training.is_exact else self._sampled_bound

    @property
    def gap(self) -> float:
        if self.latest is None or self.latest.costs.failures or self._run.risk is not None:
            return math.inf
        return max(self.latest.objective.mean + self.latest.objective.margin - self.bound, 0.0)

    @property
    def scale(self) -> float:
        """What a relative gap refers to."""
        if self.latest is not None and not self.latest.objective.infeasible:
            return self.latest.objective.scale
        bound = self._training.method.bound
        return abs(bound) if math.isfinite(bound) else 0.0

    @property
    def target(self) -> float:
        """The absolute gap that is asked for."""
        options = self._run.options
        relative = max(options.gap or 0.0, ROUNDING) * self.scale
        return max(
            relative, (options.absolute_gap or 0.0) / self._run.graph.objective_unit, ROUNDING
        )

    @property
    def is_met(self) -> bool:
        return self._run.certifies and self.gap <= self.target

    def assess(self, deadline: Deadline, seconds: float = math.inf) -> None:
        """Value the newest policy, on more paths while its margin is what holds the gap up."""
        run, training, graph = self._run, self._training, self._run.graph
        if self._assessed_at == training.solves:
            return
        policy, affordable, ends = (
            training.policy(),
            training.solves_in(seconds),
            time.monotonic() + seconds,
        )
        run.monitor.show(training.solves, "simulation")
        if tree.is_listable(graph) and _COLD * sum(graph.tree_nodes) <= affordable:
            layers = tree.layers_of(graph)
            paths = tree.all_paths(graph, layers), layers[-1].weights
            self._take(
                bounds.assess_on_paths(graph, policy, *paths, run.shown, run.workers, deadline)
            )
            return
        each = BATCHES * len(graph.nodes) * (2 * CONTROL_DRAWS + _COLD)
        size = power_below(max(min(affordable / each / 4, self._batch), 1))
        while True:
            began, seed, confidence = (
                time.monotonic(),
                self._seed(Purpose.OBJECTIVE),
                run.options.confidence,
            )
            found = bounds.assess(
                graph, policy, seed, size, confidence, run.shown, run.workers, deadline
            )
            self._take(found)
            self._batch, margin = max(self._batch, size), found.objective.margin
            apart = found.objective.mean - training.method.bound
            wanted = _MARGIN * (max(self.target, apart) if run.certifies else _LOOSE * self.scale)
            most = min(max(2 * training.solves / each, 4 * _SMALLEST_BATCH), _LARGEST_BATCH)
            most = min(most, size * (ends - time.monotonic()) / (time.monotonic() - began))
            if found.costs.failures or margin <= wanted or most < 2 * size:
                return
            size = min(
                power_above(size * (margin / max(wanted, margin / 8)) ** 1.5), power_below(most)
            )

    def sharpen(self, deadline: Deadline) -> None:
        """Simulate more paths if that may meet the gap, since new trees would cost more."""
        assert self.latest is not None
        run, policy, objective = self._run, self.latest.policy, self.latest.objective
        if self.target < self.gap <= self.target + objective.margin and not objective.exhaustive:
            size = min(4 * objective.samples // BATCHES, _LARGEST_BATCH)
            seed, confidence = self._seed(Purpose.OBJECTIVE), run.options.confidence
            self._take(
                bounds.assess(
                    run.graph, policy, seed, size, confidence, run.shown, run.workers, deadline
                )
            )

    def assess_quickly(self) -> None:
        """Value the newest policy on a few paths, however late it is."""
        run, policy, seed = self._run, self._training.policy(), self._seed(Purpose.OBJECTIVE)
        arguments = run.graph, policy, seed, 2, run.options.confidence, run.shown, in_turn, NEVER
        self._take(bounds.assess(*arguments, controlled=False))

    def raise_bound(self, deadline: Deadline, seconds: float = math.inf) -> None:
        """Bound the optimum by fresh trees. Their samples grow while their margin is wide."""
        run, training, graph = self._run, self._training, self._run.graph
        if self._bounded_at == training.solves:
            return
        cuts = max(
            sum(len(each.optimality) for each in stage) for stage in training.method.costs_to_go
        )
        points = max(min(cuts, max(training.paths // 2, _FEWEST_POINTS)), 4)
        size = min(max(2 * training.size, self._tree_size), 4 * training.size)
        solves = training.solves_in(seconds)
        if math.isinf(solves):
            solves = _TREES_WORK * max(
                graph.problem.tuning.training_work / graph.size, training.solves
            )
        branches = sum(
            node.transitions.chances.nnz / node.transitions.regimes for node in graph.nodes
        )
        planned, most = (TREES, TREES) if math.isinf(seconds) else _TIMED_TREES
        cells = solves / (_ITERATIONS * planned * branches)
        if math.isfinite(seconds) and size * points <= cells:  # no later look needs the time
            size = min(power_below(cells / points), LARGEST_SIZE)
        if size * points > cells:
            size = min(size, power_below(max(math.sqrt(cells / _POINTS_PER_OUTCOME), 4)))
            points = max(min(points, int(cells / size)), 2)
        run.monitor.show(training.solves, "lower bound")
        seed, risk = self._seed(Purpose.CERTIFICATE), (1 - run.options.confidence) / 2
        mean, margin = bounds.sampled_bound(
            training.method, seed, size, points, risk, most, run.workers, deadline
        )
        self._sampled_bound, self._bounded_at = (
            max(self._sampled_bound, mean - margin),
            training.solves,
        )
        self._tree_size = size * power_above(min(max(margin / (_MARGIN * self.target), 1), 4))
        self._record("lower bound")

    def _seed(self, purpose: Purpose) -> Seed:
        """Each look has new paths, also in a run that resumes from a checkpoint."""
        self._looks += 1
        return self._run.options.seed, purpose, self._training.paths, self._looks

    def _take(self, found: Assessment) -> None:
        self.latest, self._assessed_at = found, self._training.solves
        self._record("simulation")

    def _record(self, phase: str) -> None:
        assert self.latest is not None
        monitor, factor, objective = (
            self._run.monitor,
            self._run.graph.factor,
            self.latest.objective,
        )
        if monitor.log is not None and objective.magnitude:
            monitor.log.certified(self.gap / objective.magnitude)
        estimate = factor * objective.mean if math.isfinite(objective.mean) else None
        bound = factor * self.bound if math.isfinite(self.bound) else None
        monitor.record(self._training.solves, phase, estimate, bound)
