"""The one circuit description, and what is derived from it: gates, counts and the fidelity."""
