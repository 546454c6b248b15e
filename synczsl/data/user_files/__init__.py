"""A user's own files, as a whole: which they are, what their ids mean, and which rows they label."""
