# @package _global_
# Table 5, and Table 8 (supplement E.2): attributes, word vectors and their mix.
defaults:
  - override /dataset: awa

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      semantic: attributes,binary,word_vectors,combined
