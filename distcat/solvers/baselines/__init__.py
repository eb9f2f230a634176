"""Methods to compare with. They use only what docs/own-methods.md offers to any method."""
