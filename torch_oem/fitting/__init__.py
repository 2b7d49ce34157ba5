"""Drivers: the online pass, batch EM, refinement and their standard errors. Tensors in, events out."""
