"""What any part may need of its machine and its settings. Nothing here knows of classes or models.

Read `progress` and `ranks` first, since most numerical code calls them.

- `progress`: the one callback by which long work reports.
- `ranks`, `devices` and `memory`: the processes, the hardware, and how much of it is free.
- `files`: atomic writing, downloading, and the names of a run's files.
- `checkpoint`: saving and resuming numerical state.
- `configs` and `validators`: the config files as plain data, and the checks of a setting's value.
"""
