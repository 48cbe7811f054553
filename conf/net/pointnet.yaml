# psi(max phi(x_i)), which pools by the maximum over the particles
name: pointnet
phi: [32]
features: 16
psi: [32]
