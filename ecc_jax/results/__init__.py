"""What a sweep counts, and the error rates and intervals that follow from the counts."""
