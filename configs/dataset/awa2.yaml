# Animals with Attributes 2: 50 classes, 85 attributes, 37,322 images with published ResNet-101 features.
_target_: synczsl.datasets.awa.load_awa2
root: ${data_root}
split: standard  # or proposed, whose unseen classes are not among ImageNet's 1,000
url: https://cvml.ista.ac.at/AwA2/AwA2-base.zip
features_url: https://cvml.ista.ac.at/AwA2/AwA2-features.zip
proposed_unseen:  # Xian, Lampert, Schiele and Akata
  - bat
  - blue+whale
  - bobcat
  - dolphin
  - giraffe
  - horse
  - rat
  - seal
  - sheep
  - walrus
