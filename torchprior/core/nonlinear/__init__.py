"""A nonlinear model in the loop: each x-step sees it made linear about the last mean."""
