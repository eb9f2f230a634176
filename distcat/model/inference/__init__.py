"""Standard errors, tests and the deviance of a fitted linear model."""
