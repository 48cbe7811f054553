# psi(pool(phi(x_i))); it pools by the mean, or by a soft maximum where needed
# pooling: auto takes the soft maximum when the terminal cost depends on an extreme particle.
name: deepset
basis: auto
pooling: auto
phi: null
features: 4
psi: [24]
knots: 128
