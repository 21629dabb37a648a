"""Samples that come late or out of order: watermarks, queues and speculative states."""
