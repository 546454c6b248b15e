"""Tensors in, tensors and a certificate out."""
