"""How SynC places its phantom classes: fixed, learned, or under a learned metric."""
