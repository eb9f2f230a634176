"""The errors and warnings that distcat raises on purpose."""


class InputError(ValueError):
    """Bad data or a bad argument. The message is one line, naming the place and the remedy."""


class ClusterError(RuntimeError):
    """Workers or devices are missing, or failed more often than the retries allow."""


class ConvergenceWarning(UserWarning):
    """A fit ended before its stopping criterion was met."""
