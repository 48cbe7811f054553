# the limit N=inf on a mesh, in seconds: one or two continuous coordinates, and no common noise
name: grid
nodes: null
