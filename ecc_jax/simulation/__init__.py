"""Measuring error rates: the frames, the sweep, its estimators and its result files."""
