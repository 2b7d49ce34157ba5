"""Ways to run the step over rows."""
