"""Class descriptions as vectors: one encoder for each kind, which training and prediction both call.

Read in this order:

- `source.py`: what a kind of description must do (`Kind`), and what a model remembers of one (`Source`).
- `attributes.py`, `word_vectors.py`, `prose.py` and `text_vectors.py`: the kinds.
- `kinds.py`: their registry, and which file each of them reads.
- `objects.py`: the same descriptions as a Python caller holds them.
- `space.py`: from the encoded numbers to the unit vectors that every method works with. Only it needs torch.
"""
