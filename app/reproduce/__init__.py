"""The paper's simulations, and two of our own, run through the service's design code."""
