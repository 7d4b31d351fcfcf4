"""`tom` in continuous actions: KL-SAC finds a strategy, and fresh episodes then refine it."""
