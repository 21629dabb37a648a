"""Dead reckoning in the plane: the rung between the inertial solution and coasting."""
