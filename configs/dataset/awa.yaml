# Animals with Attributes: 40 seen and 10 unseen classes, 85 attributes. You supply the features.
_target_: synczsl.datasets.awa.load_awa
root: ${data_root}
