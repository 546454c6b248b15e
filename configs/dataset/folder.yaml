# Your own photos or features, laid out as docs/file-formats.md says.
_target_: synczsl.datasets.folder.load_folder
path: null  # the folder

# For files with other names than the usual: each a name in the folder, or a path.
attribute_file: null  # attributes.csv
unseen_file: null     # unseen.txt
image_folder: null    # images
feature_file: null    # features.npy
label_file: null      # labels.txt
class_file: null      # classes.txt: the names that ids, or the rows of a bare matrix, stand for
column_file: null     # attribute_names.txt: the columns of a bare matrix

# For columns of the labels' or the features' table, or variables of their array file.
label_column: null  # label: each row's class
split_column: null  # split: train or test; or flags, under a heading such as is_test
