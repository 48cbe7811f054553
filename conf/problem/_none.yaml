# This empty choice is used when a complete config, such as a stored run's, defines the problem.
{}
