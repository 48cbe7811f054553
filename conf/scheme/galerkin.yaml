# the DeepSet for walls, circles, regimes, common coordinates or T=inf: implicit, of second order
name: galerkin
grading: 1.5
