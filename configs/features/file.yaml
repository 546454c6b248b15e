# Features that you computed: .npy, .npz, .mat, a table or a folder of shards, one row per label.
name: file
path: ???
