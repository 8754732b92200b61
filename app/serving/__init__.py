"""A request becomes a logged decision: cache, draw, grouped writes."""
