"""Inner methods, which solve one proximal subproblem."""
