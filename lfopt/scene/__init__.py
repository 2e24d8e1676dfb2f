"""Plain immutable data: cameras, views, light fields and meshes."""

from lfopt.scene.camera import Camera, nearest_cameras
from lfopt.scene.light_field import CameraGrid, Holdout, LightField
from lfopt.scene.mesh import Mesh
from lfopt.scene.view import View

__all__ = ["Camera", "CameraGrid", "Holdout", "LightField", "Mesh", "View", "nearest_cameras"]
