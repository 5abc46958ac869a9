"""Sampling, datasets and training. Only `model`, `soap` and `fitting` import torch."""
