"""Plain warnings about an estimate: what gives reason for doubt, and what to try."""
