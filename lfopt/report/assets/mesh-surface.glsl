// The twin of the stills in lfopt.report.pictures.
uniform int look;
uniform float wireOpacity;
in vec3 inCamera;
out vec4 colour;

vec3 clay(vec3 normal) {
  normal = faceforward(normal, inCamera, normal);
  return CLAY * (AMBIENT + HEADLIGHT * abs(normal.z) + KEY_LIGHT * max(dot(normal, LIGHT), 0.0));
}

vec3 depthColour() {
  vec3 ramp[] = RAMP;
  float place = clamp((1.0 / inCamera.z - RAMP_BEGINS) / (RAMP_ENDS - RAMP_BEGINS), 0.0, 1.0) * float(ramp.length() - 1);
  int below = min(int(place), ramp.length() - 2);
  return mix(ramp[below], ramp[below + 1], place - float(below));
}

void main() {
  vec3 normal = normalize(cross(normalize(dFdx(inCamera)), normalize(dFdy(inCamera))));
  if (look == LOOK_WIRE) colour = vec4(WIRE / 255.0, wireOpacity);
  else colour = vec4((look == LOOK_DEPTH ? depthColour() : clay(normal)) / 255.0, 1.0);
}
