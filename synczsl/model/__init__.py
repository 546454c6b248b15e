"""What is saved: semantic spaces, the similarity graph, losses, the synthesized classifier and its file."""
