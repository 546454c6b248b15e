"""Other methods behind the same interface as SynC, one per file."""
