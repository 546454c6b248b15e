"""The types that everything else passes around. Nothing here reads a table or needs torch.

Start with `dataset.py`, what a loader returns, and `task.py`, what is trained and tested. `names.py` matches
classes however they are spelt, `photos.py` opens pictures, `digests.py` knows a sample again, and
`findings.py` holds what a reader has to say.
"""
