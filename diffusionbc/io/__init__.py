"""Files in and out. pandas and xarray load on first use."""
