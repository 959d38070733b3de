"""One HTML page about a run, a sweep or a bare part. Serial code that needs neither Firedrake nor a network."""
