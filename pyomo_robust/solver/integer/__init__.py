"""The search over the integer decisions of a nonlinear model, with Ipopt and HiGHS."""
