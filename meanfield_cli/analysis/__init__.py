"""What is asked of a solved problem: paths, laws, statistics and sensitivities."""
