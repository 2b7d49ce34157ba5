"""The bundles of tensors that pass between the parts."""
