"""Measures of separation quality: batched, differentiable and in decibels."""

from torchbss.evaluate.metrics import best_order, sdr, si_sdr

__all__ = ["best_order", "sdr", "si_sdr"]
