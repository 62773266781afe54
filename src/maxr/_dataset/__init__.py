"""The xarray Dataset that every object holds: its layout, tables and history."""
