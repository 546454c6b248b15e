"""Data sets and the task made from them: one file per data set."""
