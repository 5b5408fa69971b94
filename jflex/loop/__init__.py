"""The one loop: its steps and phases, both of its gradients, and its progress bar."""
