"""Policies, optimal designs, shrinkage and predicted error: arrays in, arrays out."""
