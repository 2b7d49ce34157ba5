"""Results as text, JSON, tables, plots and TensorBoard events."""
