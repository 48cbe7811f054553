# the limit N=inf on a mesh; for 1 or 2 continuous coordinates, no common noise
name: grid
nodes: null
equilibrium: 1
