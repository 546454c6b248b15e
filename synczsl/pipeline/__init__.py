"""From a task to a model: load the rows, tune, fit and calibrate."""
