"""Speed measured side by side with what a user would write by hand. Run `make bench`."""
