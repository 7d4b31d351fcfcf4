"""KL-SAC for continuous actions, and the parts that methods put it together from."""
