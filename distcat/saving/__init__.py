"""Files that distcat writes for its user: models, tables, and the places that they go to."""
