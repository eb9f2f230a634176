"""Back ends: all arithmetic on rows."""
