# implicit and second order; for walls, circles, regimes, common states or T=inf
name: galerkin
grading: 1.5
