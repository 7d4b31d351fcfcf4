"""The default learner wherever a task needs networks. `Tom.learn_round` is the whole method."""
