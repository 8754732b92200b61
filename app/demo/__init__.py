"""A simulated recommender whose true rewards are known, run against a real service."""
