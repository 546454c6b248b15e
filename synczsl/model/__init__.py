"""What is saved, and what can be done with it: classify, update, explain and export."""
