"""Trains the shipped weights on drawn scenes. Run `python -m rhopnn_train.pretraining`."""
