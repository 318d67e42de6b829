"""The default training, which grows the network and refines its tests."""
