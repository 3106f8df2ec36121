"""A section is a function `rows(plan)` that yields `(table, function that measures a row)`."""
