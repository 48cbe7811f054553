# psi(max phi(x_i))
name: pointnet
phi: [32]
features: 16
psi: [32]
