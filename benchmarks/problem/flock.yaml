_target_: models.Flock
N: 100
d: 2
sigma: 0.3
alignment: 0.5
T: 2
x0: [1.0, 0.5]
std0: 0.4
