"""This package solves mean-field games and control problems at N = infinity by finite differences.

A Markov chain on a mesh replaces the motion of one particle. The Hamilton-Jacobi-Bellman (HJB)
equation gives the best response to a flow of distributions, the Fokker-Planck equation gives the
flow that this response induces, and a solution is a fixed point of the two. The box is the bounded
domain that the mesh covers. Start reading at `rounds.py` for the whole solve, or at
`best_response.py` for the two equations. docs/grid.md gives the mathematics.

The course of a solve:

    solver.py          the entry point, which implements the protocol of a solver
    scope.py           the problems that it takes
    preparation.py     the checks of the model that come before any solve
    initial_law.py     the initial law as weighted points
    first_guess.py     the first box, distribution and control
    warm_start.py      a first guess from the solution of a similar problem
    singular_walls.py  the walls on which a cost is infinite
    steering.py        controls that give a wanted drift
    starts.py          other starts, for other optima and other equilibria
    survey.py          coarse solves that choose the box, the spacing and the horizon
    refusals.py        the errors for a model that turns out to have no solution
    rounds.py          finer meshes, until the accuracy is met
    resolution.py      the number of cells and time steps of each mesh
    memory.py          the memory that a mesh needs

The equations on one mesh:

    limit.py           one solve: over a finite horizon, stationary, or a transition
    guess.py           a start for it, from another mesh
    equilibrium.py     the choice between best responses and Newton's method
    tactics.py         what earlier meshes have shown about that choice
    watch.py           its progress, and its early end
    fixed_point.py     the iteration of best responses at given prices
    markets.py         the excess demand and its derivatives
    prices.py          the error of the prices, and the search for them from a poor guess
    best_response.py   policy iteration for the HJB equation, and the induced flow
    hamiltonian.py     a particle's costs and transition rates, and their minimisation
    parabolas.py       the exact minimum of a piecewise quadratic Hamiltonian
    transfers.py       jumps and impulses, which lead to states between the nodes
    impulses.py        the choice of impulses, by a penalty
    adjoints.py        the derivative of the population's cost in the dynamics
    chain.py           time stepping for the HJB and Fokker-Planck equations
    mesh.py            the nodes, the stencils of the generator, and interpolation
    grading.py         where the nodes and the times are placed

Newton's method:

    coupled.py         the equations of the value, the law, the control and the prices together
    linearisation.py   their derivative, and the solution of the linear system
    local_response.py  the derivative of the best control at each node
    congestion.py      the coupling through the local density, and its factorisation
    step_norm.py       the size of a step
    newton.py          the damped iteration
    continuation.py    more noise and smoother controls, removed by stages
    viscosity.py       the numerical diffusion for congestion without noise

Transitions and impulse responses:

    origin.py          the stationary state from which a transition starts, on each mesh
    relaxation.py      the length of a transition
    fake_news.py       sequence-space Jacobians around a stationary state
    channels.py        the few means through which the law enters a formula
    determinacy.py     whether there is exactly one bounded path
    transition_jacobians.py  those Jacobians as a transition's preconditioner
    responses.py       the extrapolation of an impulse response
    response_levels.py its meshes, with their stationary states
    response_tables.py the moments that it reports
    linear_response.py the linear response on one mesh
    nonlinear_response.py    the whole path on one mesh
    shocked.py         the model's functions while a field moves

Calling the user's functions, which were written for clouds of equal particles:

    functions.py       their evaluation at the nodes, and a planner's externality
    probing.py         what each function depends on, and whether it can take weights
    weights.py         PyTorch reductions that respect the particles' weights
    ranks.py           weighted ranks and quantiles
    interactions.py    `density` and `pair_mean` on a mesh
    subcells.py        points between the nodes
    averaging.py       the choice of cells over which a discontinuous function is averaged

Errors and verification:

    assessment.py      Richardson extrapolation, and the sum of all errors
    errors.py          errors from the box, from sampling and from upwinding
    control_comparison.py  the error of the control
    moments.py         extrapolated moments and observables
    smoothness.py      a test for jumps and kinks between the nodes and the time steps
    roughness.py       what those jumps and kinks may change in the answer
    control_search.py  the search for a better control far from the solved one
    region_search.py   the search for a cheaper region beyond the box
    step_sample.py     a random sample of time steps for these checks
    explanations.py    advice to the user

The result:

    solution.py        the stored arrays, and the interface of a solved model
    particles.py       the simulation of particles under the solved control
    characteristics.py the sharp law of particles that have no noise
    sensitivities.py   nearby problems, for derivatives in the parameters and for calibration
"""
