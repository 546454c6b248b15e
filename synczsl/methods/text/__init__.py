"""Methods that start from the text classifier of a model such as CLIP.

cosine.py      the text classifier alone
blend.py       what `exemplar` and `sync_plus` become: the text classifier plus a learned one
exemplar.py    prototypes predicted from text vectors, for the blend
peers.py       a linear probe and Tip-Adapter, to compare with on seen classes
"""
