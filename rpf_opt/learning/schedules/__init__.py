"""Training a surrogate for one schedule: for its table's conditions and for its decisions.

Read `training` first. `sampler` draws the conditions, `samples` solves them, `features` trains the
hidden layers, and `output_layer` fits the last layer by least squares.
"""
