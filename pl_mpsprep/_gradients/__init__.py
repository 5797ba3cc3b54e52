"""Circuits and small states whose first derivatives are those of trainable tensors."""
