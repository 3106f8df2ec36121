"""The training of a policy by SDDP: its start, iterations, resampling and repairs."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from pyscpb.core.arrays import Array, power_above, power_below
from pyscpb.core.deadline import NEVER, Deadline, Expired, now
from pyscpb.core.seeds import Purpose, generator
from pyscpb.multistage.context import MultistageContext
from pyscpb.multistage.corners import corners
from pyscpb.multistage.cycle import begin_cycle, single_pass, sweeps_to_settle
from pyscpb.multistage.graph.node import Outcomes
from pyscpb.multistage.grid import Grid
from pyscpb.multistage.hindsight import Hindsight
from pyscpb.multistage.lagrangian import takes_lagrangian_cuts
from pyscpb.multistage.outcomes import sampled_outcomes
from pyscpb.multistage.policy import MultistagePolicy
from pyscpb.multistage.rare_events import PathEvents
from pyscpb.multistage.sample_errors import NodeErrors, probed, sampling_margin
from pyscpb.multistage.samples import FIRST_PLANES, MOST_PLANES, Samples
from pyscpb.multistage.sddp import SDDP, Trials, distinct_rows
from pyscpb.multistage.simulation import Failed, first_decision
from pyscpb.multistage.trial_points import (
    earlier_points,
    filled_in,
    joined,
    opening_range,
    span_a_lone_state,
    thinned,
)
from pyscpb.multistage.units.pricing import Decomposition, decomposition_of
from pyscpb.multistage.units.structure import units_of
from pyscpb.uncertainty.proposal import TRUE_DISTRIBUTION, Proposal

PHASE = "training"
# The planes are refined if their loss passes these shares of the shortfall and of the target.
_LOSS_OF_SHORTFALL, _LOSS_OF_TARGET = 0.1, 0.15
_FEWEST_PATHS, _MOST_PATHS = 4, 64  # of one iteration
_PATHS_OF_ONE_STATE = 16  # at the least, which cover its range in hardly more time than 4
_PATHS_PER_ITERATION = 1 / 16  # of those so far
_PATHS_FOR_UNITS = 8  # in hindsight, at the least
_ROOM = 16.0  # the first artificial state bound, over the largest state in hindsight
_OPENINGS = 9  # across their range, in the first sweep
# A cycle is swept anew at a few points, until this share of the floor's error is left.
_POINTS_ROUND_A_CYCLE, _SETTLED, _MOST_SWEEPS = 16, 0.02, 100
_FEW_POINTS = 8  # of an earlier policy, whose sweep shows the pace
_WARM_SHARE = 0.2  # of the time that is left, for making its cuts anew
_WARM_ROUND = 10  # paths for each state in the round after that, which are worth another test
_IDLE_PATHS = 64  # without a new cut, after which a round ends


class Training:
    """Grows a policy by SDDP on ever finer samples of the distributions.

    Attributes:
        method: The cuts on the current sample.
        size: How many outcomes each node's sample has. A large sample and the cells of a
            lattice grow with it.
        paths: How many forward paths have been taken.
        proposal: The rare events of a path that have been found. New samples hold them.
        sampled_events: Those that the current sample holds.
        decomposition: The priced units of a wide model, whose cuts lie under all others.
        has_head_start: Whether the first cuts still await a test as they are. They were made at the
            states of an earlier policy, or on all outcomes across the range of a single state.
        decided: The newest policy whose first stage has been solved, with that decision. A run
            that has no time left for another solve can still return it.
    """

    def __init__(self, context: MultistageContext, may_decompose: bool = True) -> None:
        self._graph, self._risk, self._run = context.graph, context.risk, context.run
        self._seed = context.run.options.seed
        self._earlier, self._timed_solves, self._seconds = 0, 0, 0.0
        self._guards: list[tuple[int, np.ndarray]] = []
        self.paths = 0
        self.proposal = self.sampled_events = TRUE_DISTRIBUTION
        # How far the cuts fall short along a path. It estimates the gap on the own outcomes.
        self.shortfall = math.inf
        self._units = units_of(self._graph) if may_decompose and context.risk is None else None
        self._samples = Samples(self._graph, self._seed, bool(self._units), bool(self._risk))
        fineness = 1 if context.start is None else power_below(max(context.start.fineness, 1))
        self.size = min(fineness * self._samples.first_size, self._samples.largest_size)
        self.decomposition: Decomposition | None = None
        self._has_begun, self._rounds_from = False, 0
        self._openings: tuple[Array, Array] | None = None
        self._start, self.has_head_start = context.start, False
        self.decided: tuple[MultistagePolicy, dict[str, float]] | None = None
        self.after_iteration: Callable[[], None] = lambda: None
        self.method = self._new_method(self.size, NEVER)

    @property
    def is_exact(self) -> bool:
        """Whether the distributions are used in full, so that the cuts bound the true optimum."""
        return all(each.is_exact for each in self.method.outcomes) and not self.needs_hindsight

    @property
    def fineness(self) -> int:
        """How many times the first size the sample has."""
        return self.size // self._samples.first_size

    @property
    def grid(self) -> Grid | None:
        """The cells of the lattice that the cuts are for, if some series is on one."""
        return self._samples.grid(self.size)

    @property
    def needs_hindsight(self) -> bool:
        """Whether the cuts bound nothing, since their lattice, sample or slopes may mislead."""
        method, is_sure = self.method, self.grid is None or (self.grid.is_sure and not self._risk)
        # A sampled tree of a cycle would need as many sweeps as the training has had.
        is_whole = all(each.is_exact or each.large is not None for each in method.outcomes)
        return not (method.has_valid_cuts and is_sure and (is_whole or not self._graph.is_cyclic))

    @property
    def needs_trees(self) -> bool:
        """Whether only sampled trees can bound the optimum."""
        return not (self.is_exact or self.has_large_samples or self.needs_hindsight)

    @property
    def can_be_refined(self) -> bool:
        """Whether `resample` can take twice the size."""
        return self.size < self._samples.largest_size and not (self.is_exact and self.grid is None)

    @property
    def has_large_samples(self) -> bool:
        """Whether the cuts are for samples so large that they bound the optimum by themselves."""
        return any(each.large is not None for each in self.method.outcomes)

    @property
    def proposals(self) -> list[Proposal]:
        """The rare events in each node's noise."""
        return self._samples.proposals(self.proposal)

    @property
    def solves(self) -> int:
        """How many stages the training has solved."""
        return self._earlier + self.method.solves

    def policy(self) -> MultistagePolicy:
        """Return the policy of the cuts as they are now."""
        return MultistagePolicy(
            [list(stage) for stage in self.method.costs_to_go],
            self.method.state_bound,
            (),
            self.grid,
            self.fineness,
            self._samples.planes,
        )

    def decide(self, deadline: Deadline) -> None:
        """Make the present policy the `decided` one, if the time allows."""
        policy = self.policy()
        if self.decided is None or self.decided[0].costs_to_go != policy.costs_to_go:
            with suppress(Expired):
                self.decided = policy, first_decision(self._graph, policy, deadline)

    def solves_in(self, seconds: float) -> float:
        """Return how many solves fit into this time, at the pace of the last round."""
        return seconds * max(self._timed_solves, 1) / max(self._seconds, 1e-3)

    def run(
        self,
        paths: float,
        solves: float,
        deadline: Deadline,
        enough: float = math.inf,
        first_pass: Deadline | None = None,
    ) -> None:
        """Iterate until the totals reach `paths` or `solves`, or the lower bound is `enough`.

        It also ends when the paths yield no new cuts. There is no policy until a backward pass
        reaches the root, so that pass has the later deadline `first_pass`.
        """
        began, before = now(), self.solves
        try:
            self._iterate(paths, solves, deadline, enough, first_pass or deadline)
        finally:
            if self.solves - before >= self._timed_solves / 4:
                self._timed_solves, self._seconds = self.solves - before, now() - began

    def begin(self, deadline: Deadline) -> None:
        """Make the first cuts: those of the units, or else at the states in hindsight."""
        method, graph = self.method, self._graph
        is_new = not self.paths and not math.isfinite(method.bound)
        if self._has_begun or not (is_new or self._units or graph.first):
            return
        method.deadline, rng = deadline, generator((self._seed, Purpose.START))
        hindsight = Hindsight.of(graph, rng, deadline, _PATHS_FOR_UNITS if self._units else 0)
        trials = hindsight.trials(graph, self.grid)
        sizes = [np.abs(own).max(initial=1.0) for stage in trials for own in stage.values()]
        method.state_bound = max(method.state_bound, _ROOM * power_above(max(sizes, default=1.0)))
        self._openings = method.openings = opening_range(graph, hindsight)
        if self._units is not None and len(hindsight.paths):
            self.decomposition = decomposition_of(
                graph,
                self._units,
                hindsight,
                method.state_bound,
                rng,
                deadline,
                self._run.threads.map,
            )
        if method.costs_to_go[0][0].units is None:  # a checkpoint may have brought them
            self._start_from_units(method)
        if is_new and not math.isfinite(method.bound):
            self.decomposition = None
            earlier = [] if self._start is None else earlier_points(graph, self._start, self.grid)
            if self._start is not None and any(earlier):
                self._begin_warm(
                    earlier, thinned(trials, _FEWEST_PATHS), self._start.planes, deadline
                )
            else:
                trials = filled_in(graph, trials, _PATHS_OF_ONE_STATE)
                self._first_sweep(method, trials)
                if self.is_exact and self.grid is None and not graph.is_cyclic:
                    self.has_head_start = span_a_lone_state(graph, trials)
        self._has_begun = True

    def _first_sweep(self, method: SDDP, trials: Trials) -> None:
        """Make the first cuts of a sample. Some lie across the range of the opening states."""
        graph, rng = method.graph, generator((self._seed, Purpose.START, 2))
        if self._openings is not None:
            shares = rng.permuted(np.linspace([0.0] * len(graph.opening), 1.0, _OPENINGS), axis=0)
            across = self._openings[0] + shares * (self._openings[1] - self._openings[0])
            root, own = graph.nodes[0].transitions.leads_to[0], trials[graph.first]
            trials = list(trials)
            trials[graph.first] = {**own, root: np.vstack([own.get(root, across[:0]), across])}
        if not graph.is_cyclic:
            method.sweep(trials)
            return
        once = single_pass(graph)
        outcomes = [*method.outcomes[:-1], replace(method.outcomes[-1], node=once.nodes[-1])]
        few = thinned(trials, _POINTS_ROUND_A_CYCLE)
        begin_cycle(method, few, SDDP(once, outcomes, self._risk, rng, self._run.threads.map))
        for _ in range(min(sweeps_to_settle(graph, _SETTLED), _MOST_SWEEPS) if self.paths else 0):
            method.sweep(thinned(trials, _POINTS_ROUND_A_CYCLE, rng))
        method.sweep(trials)

    def _begin_warm(
        self, earlier: Trials, in_hindsight: Trials, planes: int, deadline: Deadline
    ) -> None:
        """Make an earlier policy's cuts anew at their states, as far as the limits allow.

        None of its own cuts is kept, since the numbers may have changed under them.
        """
        method, began = self.method, now()
        count = max(sum(map(len, stage.values())) for stage in earlier)
        planes = min(planes, MOST_PLANES) * self.has_large_samples
        solves = self._run.options.max_samples or math.inf
        if planes > 0 or math.isfinite(deadline.remaining):
            self._first_sweep(method, thinned(earlier, _FEW_POINTS))
            pace = method.solves / max(now() - began, 1e-3)
            solves = min(solves, _WARM_SHARE * deadline.remaining * pace)
        # Fewer planes cost less of the bound than fewer points do.
        share = solves / (count * sum(len(own.features) for own in method.outcomes))
        if share < 1:
            earlier = thinned(earlier, count := max(int(share * count), _FEW_POINTS))
        if planes > 0:
            planes = power_below(min(planes, max(share, 1) * FIRST_PLANES))
            self._solve_on(planes, self._probed(deadline, with_samples=False), deadline)
        first_round = max(count // 2, _WARM_ROUND * self._graph.most_states)
        self.paths, self._rounds_from, self.has_head_start = count, count - first_round, True
        self._first_sweep(method, joined(earlier, in_hindsight))
        self._report()

    def _start_from_units(self, method: SDDP) -> None:
        """The units get a larger sample. A sampled training's cuts only guide the policy."""
        if (units := self.decomposition) is not None:
            rng, deadline = generator((self._seed, Purpose.START, 1)), method.deadline
            outcomes = method.outcomes
            if not all(each.is_exact for each in outcomes):
                outcomes = sampled_outcomes(
                    self._graph, units.sample_size, rng, self.proposals, deadline
                )
            began, found = now(), units.lower_model(outcomes, deadline, self._run.threads.map)
            method.start_from(*found)
            self._timed_solves, self._seconds = found[1], now() - began

    def _iterate(
        self, paths: float, solves: float, deadline: Deadline, enough: float, first_pass: Deadline
    ) -> None:
        self.begin(first_pass)
        method, idle, rises = self.method, 0, []
        method.deadline = deadline if math.isfinite(method.bound) else first_pass
        wide, is_narrow = self._wide_sample(), self._graph.most_states == 1
        fewest = _PATHS_OF_ONE_STATE if is_narrow and self._graph.is_compiled else _FEWEST_PATHS
        while (
            self.paths < paths and idle < max(_IDLE_PATHS, paths / 4) and not method.bound >= enough
        ):
            if self.solves >= solves and math.isfinite(method.bound):
                return
            method.deadline = deadline if math.isfinite(method.bound) else first_pass
            method.deadline.check()
            count = power_below(max(self.recent_paths * _PATHS_PER_ITERATION, fewest))
            count, changes, rise = min(count, _MOST_PATHS), method.changes, method.rise
            method.iterate(count, None if method.has_feasibility_cuts else wide)
            rises.append((method.rise - rise) / count * self._graph.passes)
            self.shortfall = float(np.mean(rises[len(rises) // 2 :]))
            self.paths, idle = self.paths + count, (idle + count) * (changes == method.changes)
            if method.has_feasibility_cuts and not self._guards:
                self._guard_corners()
            self._report()
            self.after_iteration()
        if self.paths >= paths and not idle and 1.5 * self.solves < solves:
            # Old cuts rest on an older cost to go, so new ones at their states gain the most.
            method.deadline = deadline
            method.sweep(method.trials(self.recent_paths // 2))
            self._report()

    def resample(self, size: int, deadline: Deadline, trials: Trials | None = None) -> None:
        """Make the cuts anew for a sample of this size. If time runs out, the old ones stay."""
        old, new = self.method, self._new_method(size, deadline)
        trials = trials or old.trials(max(self.paths, 1))
        if new.graph is old.graph:
            new.costs_to_go = [
                [each.without_optimality_cuts() for each in stage] for stage in old.costs_to_go
            ]
        if self.grid is not None:  # every cell gets a cut from each point
            trials = [
                {0: distinct_rows(np.vstack([*own.values()]))} if own else {} for own in trials
            ]
        new.state_bound, new.deadline = old.state_bound, deadline
        new.keeps_integers, new.openings = old.keeps_integers, self._openings
        for number, noise in self._guards:
            new.guard(number, noise)
        self._start_from_units(new)
        self._first_sweep(new, trials)
        self._earlier, self.method, self.size = self.solves, new, size
        self.sampled_events = self.proposal
        self._report()

    def keep_integers(self) -> bool:
        """Go on by Lagrangian cuts, in rounds that begin small. Tell whether that is a change."""
        method = self.method
        if method.keeps_integers or self._risk or not takes_lagrangian_cuts(self._graph):
            return False
        method.keeps_integers, self.shortfall, self._rounds_from = True, math.inf, self.paths
        return True

    @property
    def recent_paths(self) -> int:
        """How many forward paths have been taken since the kind of cut last changed."""
        return self.paths - self._rounds_from

    def refine_planes(self, target: float, deadline: Deadline) -> None:
        """Solve more and better outcomes of the large samples, if their planes hold the gap up."""
        if not self.has_large_samples or self._samples.planes >= min(MOST_PLANES, 16 * self.size):
            return
        errors = self._probed(deadline, with_samples=False)
        loss = sum(each.loss for each in errors.values()) * self._graph.passes
        if loss > max(
            _LOSS_OF_SHORTFALL * self.shortfall * (self._samples.planes > 0),
            _LOSS_OF_TARGET * target,
        ):
            self._solve_on(max(2 * self._samples.planes, FIRST_PLANES), errors, deadline)

    def _solve_on(self, planes: int, errors: dict[int, NodeErrors], deadline: Deadline) -> None:
        outcomes = self._samples.with_planes(self.method.outcomes, planes, errors, deadline)
        self.method.solve_on(outcomes)

    def sampling_margin(self, alpha: float, deadline: Deadline) -> float:
        """Return by how much the cuts on large samples may pass the true optimum."""
        return self._graph.passes * sampling_margin(
            self._probed(deadline, with_samples=True), alpha
        )

    def _probed(self, deadline: Deadline, with_samples: bool) -> dict[int, NodeErrors]:
        seed, self.method.deadline = (self._seed, Purpose.CERTIFICATE, self.paths, 0), deadline
        run = self._run.threads.map
        return probed(self.method, self._wide_sample(), self.proposals, seed, run, with_samples)

    def resume(self, size: int, paths: int, solves: int, proposal: Proposal) -> None:
        """Take over the progress of a stored training, without its cuts."""
        self.paths, self._earlier, self.proposal = paths, solves, proposal
        self.size, self.sampled_events = max(size, self._samples.first_size), proposal
        self.method = self._new_method(self.size, NEVER)

    def adopt(self, policy: MultistagePolicy) -> None:
        """Go on from a policy's cuts as they are. They then bound nothing, but can be refined."""
        if policy.grid is not None:
            self._samples.begin_on(policy.grid)
        self.method = self._new_method(self.size, NEVER)
        self.method.state_bound = policy.state_bound
        for own, stage in zip(self.method.costs_to_go[:-1], policy.costs_to_go, strict=False):
            own[:] = [each.pinned() for each in stage]

    def take_in(self, search: PathEvents, heavy: float, deadline: Deadline) -> bool:
        """Add the rare events that a search has found to every later sample.

        Tell whether the new ones add more than `heavy` to the mean cost. Cuts on a sample that
        lacks such events are then made anew.
        """
        pairs = zip(search.found.events, search.weights, strict=True)
        weight = sum(weight for event, weight in pairs if not self.proposal.covers(event))
        self.proposal = self.proposal.with_events(search.found.events)
        if weight > heavy and not self.is_exact:
            with suppress(Expired):
                self.resample(self.size, deadline)
        return weight > heavy

    def repair(self, failures: list[Failed], deadline: Deadline) -> None:
        """Add feasibility cuts where the policy failed, and keep those draws as guards."""
        trials: Trials = [{} for _ in self._graph.nodes]
        policy = self.policy()
        if not self._guards:
            self._guard_corners()
        for failed in failures:
            node, own = self._graph.nodes[failed.number], trials[failed.number]
            noise = node.noise_in(failed.values[None], failed.memory[None])
            drawn = self.method.graph.nodes[failed.number].noise.places
            self._guard(failed.number, noise[:, np.isin(node.noise.places, drawn)])
            chains = np.array([failed.regime])
            [regime] = policy.regimes(failed.number - 1, chains, failed.memory[None]).tolist()
            own[regime] = np.vstack([own.get(regime, failed.states[None][:0]), failed.states])
        self.method.deadline = deadline
        self.method.sweep(trials)

    def _wide_sample(self) -> list[Outcomes]:
        return self._samples.wide(self.method.outcomes, self.paths, self.proposal)

    def _guard_corners(self) -> None:
        rng = generator((self._seed, Purpose.GEOMETRY))
        for number, node in enumerate(self.method.graph.nodes):
            is_exact = self.method.outcomes[number].is_exact
            self._guard(number, np.zeros((0, 0)) if is_exact else corners(node, rng))

    def _guard(self, number: int, noise: np.ndarray) -> None:
        self._guards.append((number, noise))
        self.method.guard(number, noise)

    def _new_method(self, size: int, deadline: Deadline) -> SDDP:
        graph, outcomes = self._samples.drawn(size, self.proposal, deadline)
        rng = generator((self._seed, Purpose.STEP, self.paths))
        return SDDP(graph, outcomes, self._risk, rng, self._run.threads.map)

    def _report(self) -> None:
        if math.isfinite(bound := self._graph.factor * self.method.bound):
            figures = (None, bound) if self.is_exact else (bound, None)
            self._run.monitor.record(self.solves, PHASE, *figures)
