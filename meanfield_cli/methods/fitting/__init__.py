"""The function-fitting tests of the paper's section 3.2."""
