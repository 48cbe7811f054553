# Z is the gradient of a second network (the paper's AD-DeepSet)
name: ad
