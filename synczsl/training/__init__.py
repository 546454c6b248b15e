"""What a method is, and the parts that methods are built from."""
