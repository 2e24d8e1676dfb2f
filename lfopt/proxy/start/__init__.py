"""The default preset's starting mesh: plane sweeps, then one depth map triangulated or many fused."""
