# The proposed splits and ResNet-101 features of Xian, Lampert, Schiele and Akata, row for row.
_target_: synczsl.datasets.xlsa17.load_xlsa17
root: ${data_root}
name: CUB  # or SUN, AWA1, AWA2, APY; or any folder beside them
path: null  # a folder in this form anywhere, in place of name
splits_file: att_splits.mat  # a name in the folder, or a path
feature_file: res101.mat  # likewise
label_file: null  # each row's class name or image path, where the feature file holds no labels
url: http://datasets.d2.mpi-inf.mpg.de/xian/xlsa17.zip
