"""From tasks to a model. `pipeline.estimate` runs the stages in order."""
