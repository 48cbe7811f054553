"""A solution's value, its error by cause, and its status."""
