_target_: models.Burgers
N: 100
sigma: 1.0
slope: 0.5
