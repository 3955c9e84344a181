"""Algorithms 2 to 9 of Kong, Somani, Kakade and Oh, which give EM its start."""
