"""What looks wrong in the input: one small function a check. The manual lists them all."""
