"""What is evolved, where it starts, and what comes out."""
