"""The default preset on the public data sets: image scores, depth scores, health, size, time and memory."""
