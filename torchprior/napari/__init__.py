"""A plug-in for napari. It runs the command, so a trial gives what the batch will."""
