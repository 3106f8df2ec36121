"""Every threshold that chooses a route, and every allowance of time, with its reason.

None of these numbers can make a result wrong. They decide which algorithm does the work and how
much work is done. They compare sizes and never read the clock, so that runs repeat. A *size* is
`Stage.size`, and that of an extensive form is the number of scenarios times the second stage's.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

Solver = Literal["auto", "ipopt"]


@dataclass(frozen=True, kw_only=True)
class Tuning:
    """The thresholds of one solve, which its `Problem` carries. Tests and benchmarks vary them."""

    # The user's `solver=`. With "ipopt", Ipopt takes every second stage and extensive form.
    solver: Solver = "auto"

    # --- Batches of linear second stages ---
    # A smaller stage has few optimal bases, so bunching solves it without waiting for the compiler.
    # If bunching leaves this many scenarios of a batch, the kernel takes them all the same.
    tiny_lp: int = 100
    tiny_lp_scenarios: int = 128
    # Bunching needs this many scenarios to meet a basis again.
    bunching_scenarios: int = 8
    # Until an oracle's scenarios times their size reach this, HiGHS is done in less time than the
    # kernel takes to load.
    kernel_work: int = 30_000
    # The mean scenario's basis saves more than it costs from this many scenarios on. For HiGHS,
    # which reads a basis slowly, the stage must also have this size.
    mean_basis_scenarios: int = 16
    mean_basis_size: int = 1000
    # From this size on, HiGHS's solve of an LP outweighs the Python around it.
    large_lp: int = 600

    # --- Long stages, which the interior-point method takes ---
    # A connected part has so many rows, and its ends are so many steps apart: a period is one or
    # two. The simplex method's work grows with the square of such a part.
    long_rows: int = 600
    long_depth: int = 72
    # The first stage and the rows on expectations are one dense system of at most this order.
    dense_root: int = 1500
    # The method needs about 150 bytes for each unit of size.
    largest_long_form: int = 80_000_000
    # From this size on, a round of its steps outweighs the messages to a cluster's workers.
    cluster_form: int = 2_000_000

    # --- Nonlinear second stages ---
    # The interior-point kernel beats PIQP on a batch of this many scenarios.
    together_scenarios: int = 48
    # PIQP gets through this size in about 0.1 s. It cannot be stopped, and on a matrix of three
    # times that order its ordering can overflow an integer and crash.
    largest_for_piqp: int = 100_000
    # Up to these numbers, a few dense QPs cost less than the overhead of one call of Ipopt.
    sqp_variables: int = 150
    sqp_rows: int = 400

    # --- Second stages with integers ---
    # Scenarios are branched on together until a tree has the first number of nodes, or its nodes
    # times the integers reach the second. HiGHS's cutting planes then pay.
    tree_nodes: int = 400
    tree_work: int = 20_000
    # Past this effort of one scenario, rare events are sought in the relaxation, and the scenarios
    # of a run's estimates are solved to a small share of its gap.
    large_tree_effort: int = 30_000
    # Up to this size, the extensive form is solved at once, and to optimality.
    exact_integer_form: int = 800
    # A sample's extensive form has at most this size and this many integers. It ends after
    # these nodes, since a larger sample would gain more.
    quick_integer_form: int = 30_000
    quick_integers: int = 1024
    sample_nodes: int = 500
    # Chance constraints that take at most so many binaries, one for each scenario and constraint,
    # are solved to optimality by branching.
    chance_binaries: int = 256

    # --- Projection: past these numbers a sparse solver is faster than the dense DAQP ---
    dense_projection_variables: int = 500
    dense_projection_cells: int = 1_000_000

    # --- The route of an SAA problem ---
    # The name of a `Route` that is taken wherever it applies, whatever the thresholds below say.
    # It keeps its fallback.
    route: str | None = None
    # A finite distribution with at most this many scenarios is solved exactly.
    enumerated_scenarios: int = 20_000
    # Up to this size, the extensive form reaches an exact optimum before the L-shaped method does.
    exact_extensive_form: int = 100_000
    # Passes over all scenarios under a risk measure without an extensive form, after which the
    # requested gap is enough. Most solves are exact by then, and the others need hundreds more.
    exact_passes_under_risk: int = 80
    # A solver needs about 300 bytes for each unit of size.
    largest_extensive_form: int = 20_000_000
    # The size of extensive form that each kind of solver gets through in about a minute.
    quick_linear_form: int = 2_500_000
    quick_quadratic_form: int = 8_000_000
    quick_conic_form: int = 4_000_000
    quick_nonlinear_form: int = 1_000_000
    # Up to this size, the extensive form takes over when the L-shaped method stalls. With integers
    # it does so for a sample only up to the second size, where HiGHS needs half a minute.
    fallback_extensive_form: int = 500_000
    fallback_integer_form: int = 50_000
    # Clarabel gets through this size in a moment. A larger solve is made to keep the time limit.
    uninterrupted_qp: int = 100_000
    # No solver can be stopped while it sets up. In one second, the nonlinear solvers set up about
    # this size, and solve far less. A form with no time for that is not begun.
    nonlinear_set_up_rate: int = 700_000
    # With more first-stage variables, the L-shaped method needs hundreds of iterations.
    lshaped_variables: int = 400
    lshaped_smooth_variables: int = 30
    # Cuts by block lift that limit. They pay from this many first-stage variables on, if no block
    # has more than this share of them.
    block_cut_variables: int = 32
    block_cut_share: float = 0.5
    # A smaller budget of smooth second stages goes further in an extensive form.
    lshaped_smooth_budget: int = 1000
    # With more integers, HiGHS's cutting planes and heuristics beat our own branch and cut, so
    # partitions take over. Proving the mean-value solution optimal could take all of a run's time.
    many_integers: int = 100
    # They do so only if the mean scenario and penalty cuts miss at most this share of the cost.
    unexplained_share: float = 0.015
    # The size up to which a partition is refined. HiGHS needs some seconds for each solve of it.
    partition_form: int = 40_000
    # Past the first size with integers, or the second without, an extensive form has no good
    # decision for seconds. Smaller samples then come first.
    laddered_integer_form: int = 20_000
    laddered_form: int = 1_000_000
    # Branch and cut must close half its gap within the first number of nodes and all of it within
    # the second. Past them, the cutting planes of HiGHS's own search pay.
    trial_nodes: int = 1000
    most_nodes: int = 8000

    # --- Allowances in seconds of one core, which `scenarios_in` turns into scenarios ---
    search_seconds: float = 200.0  # the budget without `max_samples`: what a user will wait
    exact_budget_seconds: float = 600.0  # an exact solve, after which the requested gap is enough
    first_sample_seconds: float = 0.06  # the first SAA sample, which only shows the way
    integer_sample_seconds: float = 1.0  # the same where branching takes as long on any sample
    first_incumbent_seconds: float = 0.05  # SCPB, before an extensive form that needs no start
    wide_scpb_seconds: float = 3.0  # the most that SCPB takes on a wide first stage
    saa_seconds: float = 0.5  # the sample of `method="saa"`, which is evaluated some 30 times
    screening_seconds: float = 1.0  # a sample on which a decision is tried for feasibility
    threshold_seconds: float = 0.5  # the sample that places CVaR's threshold for a given decision
    objective_seconds: float = 0.3  # the objective's interval
    wide_objective_seconds: float = 5.0  # the same, if that interval turns out wide
    quick_objective_seconds: float = 0.05  # the same, when the time is up
    smallest_batch_seconds: float = 0.004  # a replication; a smaller one is all overhead
    largest_batch_seconds: float = 0.7  # a replication for a decision that stays as it is
    last_batch_seconds: float = 1.5  # the first replications after the budget has ended
    last_growth_seconds: float = 0.2  # and the size up to which those still grow
    guard_seconds: float = 30.0  # the most that a statistical guard may ask of one estimate
    design_seconds: float = 2.0  # one Sobol design of an estimate, which a task cannot split
    folds_seconds: float = 0.7  # the solves of a cross-validation, if it has more than the fewest
    held_out_seconds: float = 0.2  # scenarios that pair held-out rows with other random values
    # A task outweighs the cost of sending it, and still leaves work for the other workers.
    nonlinear_task_seconds: float = 0.1
    linear_task_seconds: float = 0.5  # by HiGHS. The kernel needs a tenth of that

    # The allowances suit this `time_limit`. Under another, assessments scale with it.
    usual_limit: float = 60.0

    # --- Many stages ---
    # A scenario tree of at most this size, in the units of `Stage.size`, is solved whole. SDDP
    # takes about as long there, and its policy is not exact with integers.
    whole_tree: int = 150_000
    # Under a risk measure without an extensive form, a larger tree is solved only to the requested
    # gap. Each round of cuts solves it anew, and the last digits take a few seconds at this size.
    exact_tree_under_risk: int = 5_000
    largest_tree: int = 20_000_000  # the same if its stages depend on each other, as in SMPS
    # Decomposition by units. One price for all paths is near the truth only if the units' noise
    # averages out. More states need too many trial points, and more rows too many trials.
    fewest_units: int = 5
    unit_states: int = 3
    shared_rows: int = 8  # in one stage
    # Up to so many random numbers in a stage, a few dozen planes follow its value closely.
    large_sample_features: int = 6
    lagrangian_integers: int = 12  # in a stage; with more, the cuts stay those of the relaxation
    listed_paths: int = 50_000  # a policy is valued on every path of a tree with no more
    stage_overhead: int = 100  # of a linear stage's solve by the kernel, in those units
    curved_stage_overhead: int = 15_000  # and that of any other solve
    training_work: float = 1.5e9  # the default budget of SDDP: its solves times their size

    # --- Shares of a `time_limit`: the search leaves time to assess its decision ---
    pilot_share: float = 0.3  # for the pilot problem of the scaling, which a run can do without
    search_share: float = 0.7
    late_share: float = 0.87  # for a search that has a bound of its own, or needs none
    assessment_share: float = 0.97


DEFAULT_TUNING = Tuning()
