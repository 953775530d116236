"""The L-shaped method: stage 1 in a master problem, and all that follows as cuts."""
