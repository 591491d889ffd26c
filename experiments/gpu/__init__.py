"""The accelerator path: what it would ask of a GPU, and a check for someone who has one."""
