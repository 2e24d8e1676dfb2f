// There is no far plane.
uniform mat3 rotation, projection;
uniform vec3 centre;
uniform float near;
layout(location = 0) in vec3 position;
layout(location = 1) in vec2 place;
out vec3 inCamera;
centroid out vec2 inTexture;  // or a multisampled edge would look up texels beyond its chart

void main() {
  inCamera = rotation * (position - centre);
  inTexture = place;
  gl_Position = vec4((projection * inCamera).xy, inCamera.z - 2.0 * near, inCamera.z);
}
