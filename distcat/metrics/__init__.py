"""Metrics: approximations of the Hessian that the driver can solve with."""
