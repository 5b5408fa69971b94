"""What `deblur` does around `solve`: it surveys a picture, and takes a large one in tiles."""
