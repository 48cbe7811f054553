_target_: models.Clusters
N: 2000
T: 10
discount: 1.0
