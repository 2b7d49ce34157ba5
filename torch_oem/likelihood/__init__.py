"""Methods that maximise the likelihood of a whole record."""
