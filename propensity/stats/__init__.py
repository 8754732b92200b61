"""Running sums, estimators, intervals and diagnostics: arrays in, numbers out."""
