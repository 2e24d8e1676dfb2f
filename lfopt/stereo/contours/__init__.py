"""Round things, measured by their occluding contours, since stereo matches only the sheen of a plain one."""
