"""From outcomes to estimates: calibration, error bars, and the shots that a precision needs."""
