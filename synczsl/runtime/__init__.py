"""What a long run needs of its machine: files, ranks, devices, memory, progress and checkpoints."""
