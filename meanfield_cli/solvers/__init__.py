"""The solvers, each in a folder of its own and all behind two interfaces.

`protocol.Solver` says whether a solver can take a model, and solves it. `solved.SolvedModel` is
what it leaves behind. `registry` finds the solver for a problem and its settings. Code outside this
package uses only those, and never a solver's folder.

    dbdp/        the paper's method, its networks, its baselines and its fitting tests
    lagrangian/  the semi-Lagrangian scheme with spline networks, and optimal stopping
    games/       Nash equilibria of N players, by the same scheme
    galerkin/    planners and games with walls, regimes, common coordinates or no horizon
    grid/        the limit of infinitely many particles, on a mesh
    backward/    what the first four share: training networks backward in time
"""
