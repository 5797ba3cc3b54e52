"""What our PennyLane operators are built from.

stages       a circuit's steps as operators, down to CNOTs and rotations
internals    workarounds that lean on PennyLane's insides
"""
