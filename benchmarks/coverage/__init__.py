"""How often intervals hold the truth, verdicts are wrong, and warnings fire."""
