"""Any log as headers and cells, and what a header or a cell means."""
