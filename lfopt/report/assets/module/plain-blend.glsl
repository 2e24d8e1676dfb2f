// The plain blend. lfopt.lumigraph.weights explains it, and supplies the constants.
uniform sampler2DArray photos;  // premultiplied
uniform usampler2DArray occluders;
uniform usampler2D inverseDepths;
uniform mat3 toRay;
uniform float height, fill;

// A ray r at inverse depth rho lands in a source at matrix * r + epipole * rho.
uniform int sourceCount;
uniform mat3 matrices[int(SOURCES)];
uniform vec4 epipoles[int(SOURCES)];  // w: the parallax scale
uniform vec4 centres[int(SOURCES)];   // w: the ratio of the focal lengths
uniform vec3 sizes[int(SOURCES)];     // z: the layer

out vec4 colour;

float visibility(int source, vec2 pixel, float rho) {
  float surface = uintBitsToFloat(texelFetch(occluders, ivec3(pixel, sizes[source].z), 0).r);
  float parallax = (surface - rho) * epipoles[source].w;
  return clamp((OCCLUSION_ENDS - parallax) / (OCCLUSION_ENDS - OCCLUSION_BEGINS), HIDDEN_WEIGHT, 1.0);
}

// 1 / (tan^2(angle / 2) * max(1, footprint^2) + COINCIDENT), in a form that stays exact for tiny angles.
float closeness(int source, vec3 a, float rho) {
  vec3 offset = rho * centres[source].xyz, b = a - offset, normal = cross(a, offset);
  float aa = dot(a, a), bb = dot(b, b), zoom = centres[source].w * centres[source].w;
  float adjacent = sqrt(aa * bb) + dot(a, b), scale = adjacent * adjacent * aa;
  return scale / (dot(normal, normal) * max(aa, zoom * bb) + COINCIDENT * (scale + 1e-9));
}

void main() {
  vec2 here = vec2(gl_FragCoord.x, height - gl_FragCoord.y);
  float rho = uintBitsToFloat(texelFetch(inverseDepths, ivec2(here), 0).r);
  if (rho <= 0.0) rho = fill;
  vec3 ray = toRay * vec3(here, 1.0);

  vec4 total = vec4(0.0);
  for (int source = 0; source < sourceCount; source++) {
    vec3 landed = matrices[source] * ray + epipoles[source].xyz * rho;
    float scale = 1.0 / max(landed.z, 1e-9);
    vec2 size = sizes[source].xy, pixel = landed.xy * scale, margins = min(pixel, size - pixel);
    float share = clamp(min(margins.x, margins.y) / (FEATHER * min(size.x, size.y)), 0.0, 1.0);
    pixel = clamp(pixel, vec2(0.5), size - 0.5);
    if (OCCLUSION) share *= visibility(source, pixel, rho * scale);
    vec3 texel = vec3(pixel / vec2(textureSize(photos, 0).xy), sizes[source].z);
    vec4 level = textureLod(photos, texel, 0.0);
    if (BACKGROUND >= 0.0) level += (1.0 - level.a) * vec4(vec3(BACKGROUND / 255.0), 1.0);
    total += (share * closeness(source, ray, rho) + FLOOR) * level;
  }
  colour = rho > 0.0 ? vec4(total.rgb / (total.a + FLOOR * LEAST_ALPHA / 255.0), 1.0) : vec4(0.0);
}
