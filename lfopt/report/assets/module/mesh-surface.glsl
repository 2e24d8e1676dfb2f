// The mesh itself, in each of its looks. The bare ones are twins of the stills in lfopt.report.pictures.
uniform sampler2D image;
uniform float wireOpacity;
uniform vec2 rampEnds;  // inverse depths
in vec3 inCamera;
centroid in vec2 inTexture;
out vec4 colour;

vec4 textured() { return vec4(texture(image, inTexture).rgb, 1.0); }

vec4 clay() {
  vec3 normal = normalize(cross(normalize(dFdx(inCamera)), normalize(dFdy(inCamera))));
  normal = faceforward(normal, inCamera, normal);
  return vec4(CLAY / 255.0 * (AMBIENT + HEADLIGHT * abs(normal.z) + KEY_LIGHT * max(dot(normal, LIGHT), 0.0)), 1.0);
}

vec4 wire() { return vec4(WIRE / 255.0, 1.0) * wireOpacity; }

vec4 depth() {
  vec3 ramp[] = DEPTH_RAMP;
  float place = clamp((1.0 / inCamera.z - rampEnds.x) / (rampEnds.y - rampEnds.x), 0.0, 1.0) * float(ramp.length() - 1);
  int below = min(int(place), ramp.length() - 2);
  return vec4(mix(ramp[below], ramp[below + 1], place - float(below)) / 255.0, 1.0);
}
