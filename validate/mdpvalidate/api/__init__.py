"""The public functions. Each finds the subject of its source, and starts a run."""
