"""State estimators that run a model against measurements."""
