"""What users subclass, and the search for the best control."""
