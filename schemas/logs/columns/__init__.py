"""A sheet's columns, chosen and read in the tables' units."""
