"""The estimators that `accelplug.estimators` exports."""
