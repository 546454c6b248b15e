"""Zero-shot learning by synthesized classifiers."""
