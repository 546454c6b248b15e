# Features that you computed: an array, a table or a folder of shards, one row per label.
name: file
path: ???
