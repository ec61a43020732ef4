"""Voxel-wise models of the diffusion signal."""
