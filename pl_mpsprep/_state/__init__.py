"""The public `MPS`. It checks its arguments and keeps the labels, and `_mps` does the numerics.

It lies above `_reading`, so its methods may take a user's circuits and observables.
"""
