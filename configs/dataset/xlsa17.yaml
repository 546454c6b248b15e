# The proposed splits and ResNet-101 features of Xian, Lampert, Schiele and Akata, row for row.
_target_: synczsl.data.datasets.xlsa17.load_xlsa17
root: ${data_root}
name: CUB  # or SUN, AWA1, AWA2, APY
feature_file: res101.mat  # a name beside att_splits.mat, or a path
label_file: null  # each row's class name or image path, where the feature file holds no labels
url: http://datasets.d2.mpi-inf.mpg.de/xian/xlsa17.zip
