"""Decomposition by units (Adelman and Mersereau, 2008; Carpentier and others, 2018).

A wide model is often many small *units*, such as products, that a few *shared* rows join in each
period. With a price on those rows in their place, each unit is a small problem of its own. The sum
of the units' costs to go is then a lower model of the true one, from which SDDP starts.
"""
