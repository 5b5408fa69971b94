"""The one loop: running it, both of its gradients, progress, memory and sharding."""
