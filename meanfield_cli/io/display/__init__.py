"""Progress, summaries and pictures of one solve."""
