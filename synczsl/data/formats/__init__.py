"""Readers of files as people save them: one file per format."""
