"""The functions that users call. They join the drivers to data, files and results."""
