// The mesh's inverse depth, or what lfopt.lumigraph.own_depths.OwnDepth makes of it in one of the photographs.
uniform isampler2D levels;
uniform float levelStep;  // 0 for the bare mesh
uniform vec2 toLevels;    // scales a pixel to theirs
uniform bool asOccluder;
in vec3 inCamera;
out uint inverseDepth;

void main() {
  float rho = 1.0 / inCamera.z, level = 0.0;
  if (levelStep > 0.0) level = float(texelFetch(levels, ivec2(gl_FragCoord.xy * toLevels), 0).r);
  if (asOccluder) level = min(level, 0.0);
  rho = max(rho + levelStep * level * (1.0 + level * level / (WIDENING * WIDENING)), FARTHEST_OFFSET * rho);
  inverseDepth = floatBitsToUint(rho) & ~1u | uint(level != 0.0);
}
