// Lengths are in units of the scene's distance. There is no far plane.
const float NEAR = 0.005;

uniform mat3 rotation, projection;
uniform vec3 centre;
layout(location = 0) in vec3 position;
out vec3 inCamera;

void main() {
  inCamera = rotation * (position - centre);
  gl_Position = vec4((projection * inCamera).xy, inCamera.z - 2.0 * NEAR, inCamera.z);
}
