"""The objective in the weights of networks, and steps that lower it."""
