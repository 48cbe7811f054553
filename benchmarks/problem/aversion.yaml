_target_: models.Aversion
N: 100
std0: 0.2
