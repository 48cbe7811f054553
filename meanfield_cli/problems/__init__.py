"""This package is the catalogue of built-in problems, with one module for each problem.

Stored configs name these modules and their classes, so the paths must not change. "The paper" is
that of Germain, Lauriere, Pham and Warin. Start with `toy` for a PDE, and with `systemic` for a
control problem.

    the paper's tests    fit_functions (section 3.2), toy (5.1), systemic (5.2),
                         mean_variance (5.3), min_lq (5.4)
    semilinear PDEs      basket, cva, default_risk, different_rates, hjb
    control and games    kuramoto, obstacle, price_impact, cournot, epidemic, evacuation,
                         planning, traffic
    economies            aiyagari, huggett, hank, krusell_smith, life_cycle
    impulses             hopenhayn, menu_cost, bank_run
    shared code          assets, savers, initial_law, references/

A cloud x is one configuration of the N particles, and tensors of clouds have the shape
[batch, N, d]. In the formulas, mean(x) is the mean over the particles of one cloud. A control
problem states the running cost f and the terminal cost g of one particle. A semilinear PDE

    v_t + b . Dv + tr(sigma sigma' D^2 v) / 2 + H(t, x, v, Dv) = 0,    v(T, x) = G(x),

states its forward process, its generator H(t, x, y, z) and its terminal condition G. A reference is
a known value of the problem, with which a result is compared.
"""
