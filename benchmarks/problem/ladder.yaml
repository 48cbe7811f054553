# walkers whose target is a regime with many values
_target_: models.Ladder
rungs: 5
