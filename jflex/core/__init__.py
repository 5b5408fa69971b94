"""What every part uses: checks of input, safe arithmetic, batches, meshes and the Solution."""
