"""How a cloud moves, and where training clouds come from."""
