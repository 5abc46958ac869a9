"""Sampling, datasets and training. Only `model`, `loss`, `soap` and `fitting` import torch."""
