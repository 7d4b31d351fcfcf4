"""`tom` with networks: KL-SAC finds a strategy, and fresh episodes then refine it."""
