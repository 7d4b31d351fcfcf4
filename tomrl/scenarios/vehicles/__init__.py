"""What the boat and the quadrotor share."""
