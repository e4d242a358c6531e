"""Studies that set or check the package's constants. They are not installed."""
