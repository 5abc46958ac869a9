"""Sampling operating conditions, making datasets, and training surrogates.

torch is optional. The modules that import it (`model`, `loss`, `soap`, `fitting`,
`schedules.features` and the torch modules of `importing`) are loaded only when they are needed.

The hyperparameters and sampling shares in this package are empirical, unless a comment names their
source. Changing one of them, or the order of the random draws, changes the dataset and the network
that a seed gives.
"""
