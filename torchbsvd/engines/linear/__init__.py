"""The linear predictor and the working units, which all engines share."""
