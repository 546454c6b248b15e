"""What a user's files and Python objects mean: descriptions, features, labels and photos.

A folder is read in three steps. Read in this order:

1. `discover`: which file plays which part, by its name or by a key.
2. `read`: each part, read once. A fault in one is kept, and the others are still read.
3. `join`: samples paired with their labels by key. `datasets.folder` then joins the classes by name.

Four interpreters give a meaning to the grids and arrays of `synczsl.io`:

- attributes and class vectors: `attribute_tables`, turned and named by `class_matrix`
- features: `feature_files`, with `named_columns` for a trained model and `screening` for training
  (`row_keys` pairs the rows of several files, to join them side by side)
- labels and lists of names: `lists`, whose columns get their parts in `column_roles`
- prose: `prose_tables`

`class_columns` gives a class table's columns their roles, by the labels. `class_files` reads a file of
classes with the lists beside it. `arrays`, `batches` and `labelled` take a Python caller's X and y.
All report to `data.findings`.
"""
