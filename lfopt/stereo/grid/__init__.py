"""The depth map of the central view of a camera grid."""
