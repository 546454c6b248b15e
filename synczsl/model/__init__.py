"""What is saved, and what can be done with it: classify, teach, adapt, explain and export."""
