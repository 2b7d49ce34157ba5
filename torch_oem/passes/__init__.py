"""Passes of a filter over a record, and what they gather."""
