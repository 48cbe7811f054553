"""This package holds the classes that users subclass, and what solvers need to know about a model.

A cloud is the joint state of the N particles, and a batch of clouds has the shape [batch, N, d].
Nothing here depends on a solver. Start reading at `base.py` and `control.py`.
docs/own-problem.md and docs/coordinates.md describe the same classes for users.

Stating a model:

    base.py              `Problem`, the base class of all problems
    pde.py               semilinear and fully nonlinear PDEs, with optimal stopping
    control.py           control problems and games
    coordinates.py       the kinds of coordinate: `Line`, `Circle`, `Regime` and `Price`
    events.py            `Jump` and `Impulse`, and the table of moves that solvers read
    inequality.py        `gini` and `top_share`
    laws.py              `density`, the local density of the law
    pairs.py             `pair_mean`, for pair interactions
    declaration.py       the metaclass that turns class attributes into parameters
    members.py           the check that optional methods are declared as documented
    samples.py           an initial law that is given as a table or as a solution
    tabulated.py         an initial law that is given by its density
    origin.py            the stationary problem that such a solution came from
    stored_origin.py     that origin in a run folder
    shocks.py            `Shock`, a surprise in one field

Using a model:

    checks/              the tests that a model must pass before it is solved
    coefficients.py      all the coefficients of a control problem at one instant
    states.py            the projection of states into the walls and onto the regimes' values
    fields.py            copies of a problem with other values of its parameters
    resizing.py          private copies, and copies with another number of particles
    stand_in.py          the check that such a smaller copy is still the same model
    timing.py            how one function depends on time
    breaks.py            the times at which a whole model changes abruptly
    discontinuities.py   jumps of a function in the state or the control

Minimising the Hamiltonian:

    response.py          the entry point, which chooses a method
    control_probe.py     the measurement of how the Hamiltonian depends on the control
    minimise.py          Newton's method for each particle
    minimise_jointly.py  L-BFGS for a whole cloud
    wells.py             the search for other local minima
"""
