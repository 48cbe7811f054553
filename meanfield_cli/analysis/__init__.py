"""What is measured on a trained solution."""
