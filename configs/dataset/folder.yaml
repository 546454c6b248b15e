# Your own photos or features, laid out as docs/file-formats.md says.
_target_: synczsl.data.datasets.folder.load_folder
path: null  # the folder that holds unseen.txt
