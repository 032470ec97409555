"""The error-state Kalman filter, its noise estimation and the smoother."""
