"""In-motion alignment, and starting and restarting the inertial solution."""
