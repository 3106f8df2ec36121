"""The gap of a multistage policy: its simulated cost, less a lower bound on the optimum.

The cuts give that bound if they were made on all outcomes or on large samples. Cuts for a lattice
give the penalties of an information relaxation, and otherwise sampled trees give it. This module
sizes the samples.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from pyscpb.core.arrays import power_above, power_below
from pyscpb.core.deadline import Deadline, now
from pyscpb.core.seeds import Purpose, Seed, generator
from pyscpb.multistage.context import MultistageContext
from pyscpb.multistage.corners import failures_at_corners
from pyscpb.multistage.evaluation import COLD, PathPolicy, solves_per_path
from pyscpb.multistage.lower_bound import sampled_bound
from pyscpb.multistage.policy import MultistagePolicy
from pyscpb.multistage.rare_events import HEAVY, find_path_events
from pyscpb.multistage.samples import LARGEST_SIZE
from pyscpb.multistage.sddp import LAGRANGIAN_EFFORT, SDDP
from pyscpb.multistage.simulation import CONTROL_DRAWS, first_decision
from pyscpb.multistage.training import Training
from pyscpb.multistage.tree import is_listable
from pyscpb.recourse.rare_events.search import EventsFound
from pyscpb.statistics.costs import Costs
from pyscpb.statistics.evaluator import Evaluator, samples_for_each_event
from pyscpb.statistics.gap_test import NOISE, GapTest
from pyscpb.statistics.intervals import UNKNOWN, Summary
from pyscpb.uncertainty.proposal import Proposal
from pyscpb.uncertainty.sources import Source
from pyscpb.uncertainty.survey import Survey

_FEWEST_PATHS, _MOST_PATHS, _QUICK_PATHS = 256, 131_072, 16  # of a simulation
_PATHS_AT_FAULT = 8192  # that a simulation may take, however brief the training has been
_KEPT_PATHS = 64  # of each batch, whose figures give the indicators and the fan charts
_MARGIN = 0.25  # of the gap, for each of the two margins
_ROOM = 0.6  # of the target; a cost that is surely so near the cuts leaves enough for the trees
_KEPT_AFTER = 0.25  # of an assessment's solves, which take far less time each than the training's
_SPARE = 0.01  # of the target, by which the cuts are to pass what is just enough
_IN_TIME = 0.95  # of the time that is left, for a larger simulation of the same policy
_LOOSE = 0.02  # stands in for the gap in the objective's margin, where none is asked for
_FEWEST_POINTS = 64  # of a sweep, if the training has that many
_POINTS_PER_OUTCOME = 4  # where time forces a choice between the two
_ITERATIONS = 1.1  # the work on a tree over that of its sweep
_TREES, _STEADY_TREES = 8, 4  # the second where thousands of outcomes make them all but equal
_TREES_MARGIN, _SOBOL_RATE = 0.4, 0.85  # the share of the target; the power by which errors fall
_DRAWS_OF_EACH = 4  # rare event, among the paths; their control variates draw many more
_SEARCH_AGAIN = 4  # times the training's paths at the last search
_TIMED_TREES = 6, 32  # that a time limit is planned for, and that are solved if the time allows
_TREES_WORK = 3  # times the default budget of the training


@dataclass(frozen=True)
class PolicyAssessment:
    """A policy, its first `decision`, and its costs on paths that did not shape it.

    `objective` has the interval that is reported. `tested` has the margin at the error probability
    of this test, from which the gap follows. Under nested risk it is None, unless that is known.
    """

    policy: MultistagePolicy
    decision: dict[str, float]
    costs: Costs
    objective: Summary
    tested: Summary | None


class Certificate:
    """Values the policies of a training, and bounds the optimum.

    Attributes:
        latest: The assessment of the newest policy that has one.
        events: What the last search for rare events found, or None if there was none.
        sampling_margin: What the last bound from large samples allowed for their error.
        is_unbounded_in_hindsight: Whether the last information relaxation gave no bound.
    """

    def __init__(self, context: MultistageContext, training: Training) -> None:
        self._context, self._training = context, training
        self._run, self._graph = run, graph = context.run, context.graph
        self.gap_test = GapTest(run.options, graph.factor, graph.constant, run.monitor)
        self.latest: PolicyAssessment | None = None
        self.events: EventsFound | None = None
        self._kept: PolicyAssessment | None = None
        self._searched_at, self._left_out = 0, 0.0
        self._surveys: dict[Source, Survey] = {}
        self.sampling_margin, self._was_cut_short = 0.0, False
        self.is_unbounded_in_hindsight = False
        self._tested_sample: tuple[SDDP | None, float, int] = None, 0.0, 0
        self._tree_size, self._paths = 0, _FEWEST_PATHS
        self._paths_per_second = 1.0  # in the last simulation
        self._samples_drawn, self._assessed_at, self._bounded_at = 0, -1, -1

    @property
    def bound(self) -> float:
        """The best lower bound on the optimum."""
        if self._training.is_exact:
            self.gap_test.raise_bound(self._training.method.bound)
        elif self._has_sampling_margin:
            self.gap_test.raise_bound(self._training.method.bound - self.sampling_margin)
        return self.gap_test.lower_bound

    @property
    def enough(self) -> float:
        """The bound of the cuts at which the best policy meets the gap, if they bound anything."""
        is_bound = self._training.is_exact or self._has_sampling_margin
        if not is_bound or not self.target < self.gap < math.inf:
            return math.inf
        return self.bound + self.sampling_margin + self.gap - (1 - _SPARE) * self.target

    @property
    def _has_sampling_margin(self) -> bool:
        """Whether the present cuts, less `sampling_margin`, bound the optimum."""
        training = self._training
        return self._tested_sample[0] is training.method and not training.needs_hindsight

    @property
    def is_sampled(self) -> bool:
        """Whether the training has a sample in place of some distribution."""
        return not self._training.is_exact

    @property
    def is_in_hindsight(self) -> bool:
        """Whether the bound comes from an information relaxation."""
        return self._training.needs_hindsight

    @property
    def proposal(self) -> Proposal:
        """The rare events that have been found."""
        return self._training.proposal

    @property
    def best(self) -> PolicyAssessment | None:
        """The latest assessment, unless one that was kept has a lower upper limit."""
        known = [each for each in (self.latest, self._kept) if each is not None]
        return min(known, key=_upper_limit, default=None)

    @property
    def gap(self) -> float:
        """The absolute gap of the best policy. One that can fail has none."""
        latest = self.best
        if (
            latest is None
            or latest.tested is None
            or latest.costs.failures
            or self.bound == -math.inf
        ):
            return math.inf
        return self.gap_test.gap_to_bound(latest.tested)

    @property
    def scale(self) -> float:
        """The size of the objective, to which a relative gap refers."""
        if self.latest is not None and not self.latest.objective.infeasible:
            return self.latest.objective.scale
        bound = self._training.method.bound
        return abs(bound) if math.isfinite(bound) else 0.0

    @property
    def target(self) -> float:
        """The absolute gap that is asked for. Before a simulation, the cuts give the size."""
        if self.latest is not None and not self.latest.objective.infeasible:
            return self.gap_test.target(self.latest.objective)
        return max(self.gap_test.target_at(self.scale), NOISE)

    @property
    def is_met(self) -> bool:
        """Whether the best policy is within the gap, and the search for rare events is done."""
        if (best := self.best) is None or not self.gap_test.is_met(best.objective, self.gap):
            return False
        return best.objective.exhaustive or (self.events is not None and not self.events.unfinished)

    @property
    def is_worth_keeping(self) -> bool:
        """Whether the training since the last assessment has taken longer than another would."""
        solves = self._training.solves - max(self._assessed_at, 0)
        each = solves_per_path(self._graph, controlled=True)
        return self.events is not None and solves >= _KEPT_AFTER * each * _FEWEST_PATHS

    def keep(self, found: PolicyAssessment | None) -> None:
        """Keep an assessment, in case that no later policy is shown to be better."""
        known = [each for each in (found, self._kept) if each is not None]
        self._kept = min(known, key=_upper_limit, default=None)

    def seek_rare_events(self, deadline: Deadline) -> bool:
        """Search for the rare events of the newest policy, if a search is due.

        Tell whether the training lacked an event that adds much to the cost. The estimates that
        were sampled without it are then dropped.
        """
        training, paths = self._training, max(self._training.paths, 1)
        if self.events is not None and paths < _SEARCH_AGAIN * self._searched_at:
            return False
        self._run.monitor.show(training.solves, "rare events")
        seed, indicators = (self._run.options.seed, Purpose.PILOT, paths), self._context.indicators
        target = self.target if self._context.certifies else _LOOSE * self.scale
        policy, threads = training.policy(), self._run.threads.map
        search = find_path_events(
            self._graph, policy, indicators, seed, deadline, self._surveys, target, threads
        )
        self.events, self._left_out, self._searched_at = search.found, search.left_out, paths
        if not training.take_in(search, HEAVY * target, deadline):
            return False
        # The new policy is searched too, since it may meet other events.
        self.latest, self._assessed_at, self._searched_at = None, -1, 0
        if self._kept is not None and not self._kept.objective.exhaustive:
            self._kept = None
        if not training.is_exact:
            self.gap_test.lower_bound, self._tested_sample = -math.inf, (None, 0.0, 0)
        return True

    def lists_all_paths(self, seconds: float = math.inf) -> bool:
        """Tell whether a policy is valued on every path, if there are so many seconds for it."""
        solves = COLD * sum(self._graph.tree_nodes)
        return is_listable(self._graph) and solves <= self._training.solves_in(seconds)

    def assess(
        self, deadline: Deadline, seconds: float = math.inf, is_a_test: bool = False
    ) -> None:
        """Estimate the newest policy's cost, on more paths until the margin is small enough.

        The number of paths is planned for `seconds`. A mere test ends as soon as it seems to fail.
        """
        graph, training = self._graph, self._training
        if self._assessed_at == training.solves and (is_a_test or not self._was_cut_short):
            return
        policy, affordable = training.policy(), training.solves_in(seconds)
        ends = now() + seconds
        self._run.monitor.show(training.solves, "simulation")
        if self.lists_all_paths(seconds):
            self._take(self.on_all_paths(policy, deadline))
            return
        each, alpha = solves_per_path(graph, controlled=True), self._begin_upper_test()
        guard = PathPolicy(policy, self._context.shown, True).workload(graph).guard
        wanted = max(self._paths, samples_for_each_event(training.proposal, _DRAWS_OF_EACH, guard))
        paths = power_below(max(min(affordable / each / 4, wanted), _QUICK_PATHS))
        while True:
            began = now()
            self._take(found := self._simulated(policy, paths, alpha, deadline))
            self._paths, margin = max(self._paths, paths), (found.tested or found.objective).margin
            excess = found.objective.mean - training.method.bound
            gap = max(self.target, excess) if self._context.certifies else _LOOSE * self.scale
            most = min(max(2 * training.solves / each, 2 * _FEWEST_PATHS), _MOST_PATHS)
            if training.shortfall <= _MARGIN * min(margin, self.target):  # the margin is at fault
                most = max(most, _PATHS_AT_FAULT)
            most = min(most, paths * (ends - now()) / max(now() - began, 1e-9))
            has_room = self._context.certifies and max(excess, 0) + margin <= _ROOM * self.target
            self._was_cut_short = False
            if found.costs.failures or margin <= _MARGIN * gap or has_room or most < 2 * paths:
                return
            doubt = 0.0 if self._is_dearer_than_training(2 * paths) else margin / 3
            if (
                is_a_test
                and not training.needs_trees
                and not training.is_exact
                and excess - doubt > self.target
            ):
                self._was_cut_short = True
                return
            growth = (margin / max(_MARGIN * gap, margin / 8)) ** 1.5
            paths = min(power_above(paths * growth), power_below(most))

    def sharpen(self, deadline: Deadline, is_a_test: bool = False) -> None:
        """Simulate more paths if that may meet the gap, since new trees would cost more.

        A mere test leaves it to the next round of training, if that is cheaper.
        """
        latest, best = self.latest, self.best
        if latest is None or best is None or latest.policy is not best.policy:
            return
        policy, tested = latest.policy, latest.tested
        if tested is None or tested.exhaustive or self.gap <= self.target:
            return
        if (excess := self.gap_test.gap_to_bound(tested) - self.target) <= tested.margin:
            paths = min((2 if excess < tested.margin / 4 else 4) * tested.samples, _MOST_PATHS)
            in_time = _IN_TIME * deadline.remaining * self._paths_per_second
            paths = paths if paths <= in_time else power_below(max(in_time, 1))
            if paths > tested.samples and not (is_a_test and self._is_dearer_than_training(paths)):
                self._take(self._simulated(policy, paths, self._begin_upper_test(), deadline))

    def _is_dearer_than_training(self, paths: int) -> bool:
        """Tell whether so many paths cost more than a round that may well narrow the gap too."""
        training = self._training
        may_gain = training.has_large_samples and training.shortfall > self.target / 2
        solves = paths * solves_per_path(self._graph, controlled=True)
        return may_gain and not training.needs_hindsight and solves > 2 * training.solves

    def assess_quickly(self) -> None:
        """Value the newest policy on a few paths, in the run's overtime."""
        policy, alpha = self._training.policy(), self._begin_upper_test()
        self._take(
            self._simulated(policy, _QUICK_PATHS, alpha, self._run.overtime, controlled=False)
        )

    def on_all_paths(self, policy: MultistagePolicy, deadline: Deadline) -> PolicyAssessment:
        """Value a policy exactly, on every path of a tree that can be listed."""
        evaluator = Evaluator(
            self._run.workers, (), 0, deadline, scenarios=self._graph.all_scenarios()
        )
        costs = evaluator.costs(self._graph, PathPolicy(policy, self._context.shown))
        return self._assessment(policy, costs, 0.0, deadline)

    def raise_bound(self, deadline: Deadline, seconds: float = math.inf) -> None:
        """Raise the lower bound by independently sampled trees, planned for `seconds`.

        Their samples grow from call to call while their margin is wide.
        """
        training, graph = self._training, self._graph
        if self._bounded_at == training.solves or training.needs_hindsight:
            return
        if training.has_large_samples:
            self._bound_by_large_samples(deadline)
            return
        costs_to_go = training.method.costs_to_go
        cuts = max(sum(len(each.optimality) for each in node) for node in costs_to_go)
        points = max(min(cuts, max(training.paths // 2, _FEWEST_POINTS)), 4)
        size = min(
            max(2 * training.size, self._tree_size or self._first_tree_size()), 4 * training.size
        )
        solves = training.solves_in(seconds)
        if math.isinf(solves):
            usual = graph.problem.tuning.training_work / graph.size
            if training.method.keeps_integers:  # such trees would dwarf a brief training
                usual = min(usual, self._run.options.max_samples or usual)
            solves = _TREES_WORK * max(usual, training.solves)
        branches = sum(
            node.transitions.chances.nnz / node.transitions.regimes for node in graph.nodes
        )
        planned, most = (_TREES, _TREES) if math.isinf(seconds) else _TIMED_TREES
        effort = LAGRANGIAN_EFFORT if training.method.keeps_integers else 1
        cells = solves / (_ITERATIONS * planned * branches * effort)
        if math.isfinite(seconds) and size * points <= cells:  # no later test needs the time
            size = min(power_below(cells / points), LARGEST_SIZE)
        if size * points > cells:
            size = min(size, power_below(max(math.sqrt(cells / _POINTS_PER_OUTCOME), 4)))
            points = max(min(points, int(cells / size)), 2)
        margin = self._bound_by_trees(size, points, most, deadline)
        self._bounded_at = training.solves
        self._tree_size = size * power_above(min(max(margin / (_MARGIN * self.target), 1), 4))

    def raise_bound_by_units(self, deadline: Deadline) -> None:
        """Bound the optimum by the units of a decomposition alone, once. That takes little time."""
        training = self._training
        if training.decomposition is not None and self.is_sampled and self.bound == -math.inf:
            units = training.decomposition
            trees = _STEADY_TREES if units.relaxation.takes_cell_means else _TREES
            self._bound_by_trees(units.sample_size, 0, trees, deadline)

    def _bound_by_large_samples(self, deadline: Deadline) -> None:
        """Raise the bound to that of the cuts, less the margin for their samples' error."""
        training = self._training
        self._run.monitor.show(training.solves, "lower bound")
        tested, alpha, paths = self._tested_sample
        if tested is not training.method:  # one sample errs only once, however often it is tested
            alpha, paths = self.gap_test.begin("lower"), 0
        if training.paths >= _SEARCH_AGAIN * paths:
            self.sampling_margin = training.sampling_margin(alpha, deadline)
            self._tested_sample = training.method, alpha, training.paths
        self._record("lower bound")

    def _bound_in_hindsight(self, costs: Costs) -> None:
        """Raise the bound to the mean cost of a simulation, less the regrets on its paths."""
        kept, regrets = costs.with_outputs_alone(), np.asarray(costs.outputs)[..., -1]
        self.is_unbounded_in_hindsight = not np.isfinite(regrets).all()
        if not self.is_unbounded_in_hindsight:
            values = costs.controlled[:, : regrets.shape[1]] - regrets
            found = kept.summary(values, 1 - 2 * self.gap_test.begin("lower"))
            self.gap_test.raise_bound(found.mean - found.margin)

    def _bound_by_trees(self, size: int, points: int, most: int, deadline: Deadline) -> float:
        """Raise the bound by at most so many trees, and return their margin."""
        run, training = self._run, self._training
        run.monitor.show(training.solves, "lower bound")
        seed, alpha = self._seed(Purpose.CERTIFICATE), self.gap_test.begin("lower")
        mean, margin = sampled_bound(
            training.method,
            training.decomposition,
            training.proposals,
            seed,
            size,
            points,
            alpha,
            most,
            run.workers.map,
            deadline,
        )
        self.gap_test.raise_bound(mean - margin)
        self._record("lower bound")
        return margin

    def _first_tree_size(self) -> int:
        """Return the outcomes for each node at which the trees' margin should be small enough.

        A path's control variate errs as a tree does whose nodes have as few outcomes as it draws.
        The margin of eight trees is about the standard deviation of one.
        """
        spread = 0.0 if self.best is None else self.best.objective.spread
        ratio = max(spread / (_TREES_MARGIN * self.target), 1.0)
        return power_above(CONTROL_DRAWS * min(ratio, LARGEST_SIZE) ** (1 / _SOBOL_RATE))

    def _begin_upper_test(self) -> float:
        """Return the error probability of a simulation. Cuts on all outcomes need none of it."""
        return self.gap_test.begin("both" if self._training.is_exact else "upper")

    def _simulated(
        self,
        policy: MultistagePolicy,
        paths: int,
        alpha: float,
        deadline: Deadline,
        controlled: bool = True,
    ) -> PolicyAssessment:
        seed, proposal = self._seed(Purpose.OBJECTIVE), self._training.proposal
        evaluator = Evaluator(self._run.workers, seed, paths, deadline, proposal)
        in_hindsight = controlled and self._context.certifies and self._training.needs_hindsight
        # Noise in the penalties loosens that bound, so their draws grow with the sample.
        draws = CONTROL_DRAWS * (min(self._training.fineness, 4) if in_hindsight else 1)
        followed = PathPolicy(
            policy, self._context.shown, controlled, _KEPT_PATHS, in_hindsight, draws
        )
        began, costs = now(), evaluator.costs(self._graph, followed)
        self._paths_per_second = paths / max(now() - began, 1e-9)
        if in_hindsight and not costs.failures:
            self._bound_in_hindsight(costs)
        if controlled and not costs.failures:
            rng = generator((*seed, Purpose.GEOMETRY, 0))
            costs = replace(costs, failures=failures_at_corners(self._graph, policy, rng, deadline))
        return self._assessment(policy, costs, alpha, deadline)

    def _assessment(
        self, policy: MultistagePolicy, costs: Costs, alpha: float, deadline: Deadline
    ) -> PolicyAssessment:
        def summary(confidence: float) -> Summary:
            found = costs.objective(None, confidence)
            return replace(found, margin=found.margin + self._left_out * (not costs.exhaustive))

        objective = summary(self._run.options.confidence)
        tested = None if self._context.risk else summary(1 - 2 * alpha)
        decision = first_decision(self._graph, policy, deadline)
        return PolicyAssessment(policy, decision, costs, objective, tested)

    def _seed(self, purpose: Purpose) -> Seed:
        """Return the seed of a new sample, also in a run that resumes from a checkpoint."""
        self._samples_drawn += 1
        return self._run.options.seed, purpose, self._training.paths, self._samples_drawn

    def _take(self, found: PolicyAssessment) -> None:
        self.latest, self._assessed_at = found, self._training.solves
        self._record("simulation")

    def _record(self, phase: str) -> None:
        objective = UNKNOWN if self.best is None else self.best.objective
        self.gap_test.record(self._training.solves, phase, objective, self.gap, self.bound)


def _upper_limit(found: PolicyAssessment) -> float:
    """Return what a policy is known to cost at most."""
    if found.tested is None or found.costs.failures:
        return math.inf
    return found.tested.mean + found.tested.margin
