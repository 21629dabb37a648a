"""A GPS receiver's signal tracking, on simulated correlator outputs, with and without an INS."""
