"""The words that all parts share: spec, context, eligibility, limits and errors."""
