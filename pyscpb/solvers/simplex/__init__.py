"""The kernel: a compiled simplex method for many scenarios of one linear stage.

`kernel` is the way in. `steps` holds the method, `records` the arrays that it works on, `blocks`
puts a stage into those, and `machine_code` compiles the steps once and loads them.
"""
