"""What our PennyLane operators are built from.

stages       a circuit's steps as operators, down to CNOTs and rotations
heralds      a herald as unitaries for simulators, and as a measurement once it is lowered
tangents     the rotations by zero that carry the gradients of trainable tensors
internals    workarounds that lean on PennyLane's insides
"""
