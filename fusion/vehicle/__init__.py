"""One vehicle's filter as Python sees it: feeding, saving, smoothing and inspecting it."""
