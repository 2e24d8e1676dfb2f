// Joins the fragment shader of a MeshBasicMaterial, and reads the picture that was just blended for this camera.
uniform sampler2D lumigraph;  // premultiplied sRGB, with its top row last
uniform highp usampler2D lumigraphDepths;  // with its top row first
uniform vec4 lumigraphWindow;  // the target's pixels that the picture covers: left, bottom, width and height
uniform vec2 lumigraphSize;
uniform mat4 lumigraphToView;  // takes a pixel's (x, y, 1, inverse depth) to the camera's frame
uniform mat4 projectionMatrix;
uniform bool lumigraphFills;

const float LUMIGRAPH_OPAQUE = 0.98;  // the alpha from which a pixel is drawn on the mesh, and hides what is behind it

vec2 lumigraphPixel() { return (gl_FragCoord.xy - lumigraphWindow.xy) / lumigraphWindow.zw * lumigraphSize; }

/** Linear, with straight alpha. */
vec4 lumigraphColour() {
  vec2 pixel = clamp(lumigraphPixel(), vec2(0.5), lumigraphSize - 0.5);
  vec4 level = textureLod(lumigraph, pixel / vec2(textureSize(lumigraph, 0)), 0.0);
  vec3 straight = min(level.rgb / max(level.a, 1e-4), 1.0);
  return vec4(mix(pow((straight + 0.055) / 1.055, vec3(2.4)), straight / 12.92, lessThan(straight, vec3(0.04045))), level.a);
}

/** What the mesh cannot draw: its soft outline, at the farthest depth nearby, or the backdrop, which has a `w` of 0. */
vec4 lumigraphSurroundings(float alpha) {
  vec2 pixel = lumigraphPixel();
  if (alpha == 0.0 || any(lessThan(pixel, vec2(0.0))) || any(greaterThan(pixel, lumigraphSize))) discard;
  pixel.y = lumigraphSize.y - pixel.y;
  float farthest = 1e30;
  bool enclosed = true;
  for (int place = 0; place < 25; place++) {
    vec2 at = clamp(pixel + vec2(place % 5 - 2, place / 5 - 2), vec2(0.5), lumigraphSize - 0.5);
    float rho = uintBitsToFloat(texelFetch(lumigraphDepths, ivec2(at), 0).r);
    farthest = rho > 0.0 ? min(farthest, rho) : farthest;
    enclosed = enclosed && rho > 0.0;
  }
  if (enclosed && alpha >= LUMIGRAPH_OPAQUE) discard;
  return lumigraphToView * vec4(pixel, 1.0, lumigraphFills || farthest == 1e30 ? 0.0 : farthest);
}
