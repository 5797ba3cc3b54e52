"""Isometries, dampings and reflections as CNOTs and one-qubit rotations."""
