"""The names of the files in a run's folder."""

MODEL = "model.safetensors"
RESULTS = "results.json"
LOG = "train.log"
EVENTS_PREFIX = "events.out.tfevents."
PROJECTOR_FILES = ("projector_config.pbtxt", "projector/vectors.tsv", "projector/labels.tsv")
UNFINISHED = "unfinished"  # the folder in which a run writes while its own holds a finished one
