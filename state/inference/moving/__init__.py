"""Answers for tasks that move: a Kalman filter runs over each task's rows in the order of time."""
