"""The alternating trainer and cross-validation."""
