_target_: models.ManyAverse
N: 2000
std0: 0.2
