"""This package holds what the solvers that train networks backward in time have in common.

They approximate the solution v of

    v_t + b . Dv + tr(sigma sigma' D^2 v) / 2 + H(t, x, v, Dv, D^2 v) = 0,    v(T, x) = G(x),

by a network U_k at each time t_k of a grid. Some schemes also fit a network Z_k for the gradient
z = Dv. The forward process is the diffusion with drift b and volatility sigma, and "the law" is the
distribution of the particles. `docs/method.md`, `docs/semi-lagrangian.md` and `docs/checks.md` give
the mathematics.

These terms are used throughout:

    cloud            The state x of all N particles. A batch of clouds has the shape [batch, N, d].
    label            A Monte Carlo estimate of v(t_k, x), or of its gradient, computed from
                     U_{k+1}. It is the target of a regression.
    step             One interval [t_k, t_{k+1}] of the time grid, or the networks fitted on it.
    pass             One sweep from T back to t0 that fits every step.
    policy           The rule that moves clouds forward in time, and so decides where the networks
                     are trained. It is usually the control that the previous pass found.
    level of detail  An integer that sets the sizes of the networks and of the batches. Each level
                     about doubles the work.
    audit            The check that estimates the error of trained networks on fresh paths.
    round            Training at one number of steps and one level of detail, and then its audit.
    work             Computing effort, counted in particle-steps. Unlike seconds, it is the same
                     on every machine, so decisions that depend on it are reproducible.

One solve goes through the following stages. Start reading at `solver` and `rounds`.

1. Prepare. `solver` checks the settings and `preparation` checks the model. `survey` measures the
   problem's `traits` and builds its `time_grid`, with the help of `knots` and `pieces`. `choices`
   resolves the settings left at `auto`. `budget`, `memory` and `footprint` check that the run fits
   in memory.
2. Find out where to train. `iteration` repeats coarse passes until the law of the policy converges.
   The policies are in `policies` and `followed`, and `grid_limit` can supply one more start.
   `steering` explains why the law matters.
3. Train. `loop` makes one pass. At each step a sampler (`samplers`, `flow_sampler`, `shapes`) draws
   clouds, a `scheme` makes labels across an `interval`, and a `trainer` fits the `networks` to
   them. `sizes` gives the sizes for each level of detail, and `stability` refuses an explicit step
   that is too long.
4. Audit. Each solver estimates the value and its error in its own way, using `initial_value`,
   `islands` and `zero_scale`. `verification` then runs the searches in `search`, which look for a
   better solution far from the one that was found.
5. Refine. `rounds` repeats stages 3 and 4, with more steps or more detail, until the error is small
   enough. A solver plugs into that loop by subclassing `method.Method`.
"""
