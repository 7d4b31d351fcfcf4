"""A Crazyflie in a room."""
