"""What a run stores, to go on later."""
