_target_: mynets.MyDeepSet
width: 32
