"""Training a model's parameters beside Q and R."""
