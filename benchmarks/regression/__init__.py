"""The model as a regressor: time, memory, error and calibration, beside other GPs."""
