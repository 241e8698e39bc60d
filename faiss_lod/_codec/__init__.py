"""The method: the split, the rotation and codebooks, the scale and the side value."""
