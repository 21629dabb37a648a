"""A sheet's clocks, read as UTC."""
