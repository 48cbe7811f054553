_target_: ladder.Ladder
rungs: 4
