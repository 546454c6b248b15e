"""Pretrained networks: which one a name means, where its weights are, and how it is built.

Running one on photos or texts belongs in `synczsl.features`. Read in this order:

1. `adapter`: the fields that describe a network, and the protocol that each library implements.
2. `backbone`: `Backbone`, which the rest of the package uses, and `ADAPTERS`, the list of libraries.
3. `transformers`; then `torchvision`, `timm`, `open_clip`, `module`, `gradients` or `lite`.
4. `hub`: a repository's files at one commit. `weights`: digesting weights and loading them strictly.

A new library is a file with a subclass of `Adapter`, and its entry in `ADAPTERS`.
"""
