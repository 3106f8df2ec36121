"""Two-stage programs with service levels: expectation, CVaR and chance constraints.

Such a constraint, or *requirement*, ties the scenarios together. Each is posed as a limit on the
mean of a figure, its *level*, which is scaled and shifted so that the limit is 0. A chance
constraint's level is its probability of failure less the one allowed. The others, the *mean
limits*, are relaxed with Lagrange multipliers. An answer is a first-stage decision together with a
`RecourseRule`, which says how the second stage acts in any scenario.
"""
