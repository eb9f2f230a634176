"""Finding a solver: by name, by `module:object`, or from the look of the problem."""
