"""The loops: backward in time, over policies, and over rounds of refinement."""
