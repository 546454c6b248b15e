"""SynC."""
