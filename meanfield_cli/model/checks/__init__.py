"""The one check of a model's declarations and functions, which every solver runs first."""
