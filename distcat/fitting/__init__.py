"""`fit`: from its arguments to a problem on the workers, and on to a result."""
