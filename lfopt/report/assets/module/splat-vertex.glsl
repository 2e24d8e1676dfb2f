// A pixel of a source's own depth, as a point at the nearest corner of the target's pixels.
uniform usampler2DArray ownDepths;
uniform int layer, width;
uniform mat3 matrix;
uniform vec3 epipole;
uniform vec2 cornerCount;
flat out uint bits;

void main() {
  ivec2 at = ivec2(gl_VertexID % width, gl_VertexID / width);
  uint own = texelFetch(ownDepths, ivec3(at, layer), 0).r;
  vec3 landed = matrix * vec3(vec2(at) + 0.5, 1.0) + epipole * uintBitsToFloat(own);
  float rho = uintBitsToFloat(own) / landed.z;
  vec2 corner = floor(landed.xy / landed.z + 0.5) + 0.5;
  bits = floatBitsToUint(rho) & ~1u | own & 1u;
  gl_Position = own > 0u && landed.z > 0.0 ? vec4(2.0 * corner / cornerCount - 1.0, 1.0 / (1.0 + rho), 1.0) : vec4(2.0, 2.0, 2.0, 1.0);
  gl_PointSize = 1.0;
}
