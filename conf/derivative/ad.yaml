# Z is the gradient of a second network (AD-DeepSet)
name: ad
