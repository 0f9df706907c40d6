"""What each kernel computes, in PyTorch. These also serve autograd, tracing and float64."""
