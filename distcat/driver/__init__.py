"""The one loop that runs every solver, and what it stops on, records and saves."""
