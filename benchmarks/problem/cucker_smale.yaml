_target_: models.CuckerSmale
N: 100
d: 6
x0: [0, 0, 0, 1, 1, 1]
std0: 1.0
