// The passes of the soft blend, as lfopt.lumigraph.backend defines it, and of lfopt.lumigraph.holes.
// Each maps a pixel to its output. Between passes a pixel is eight half floats, and colours are on 0..255.
uniform sampler2DArray photos;  // premultiplied
uniform usampler2DArray occluders, corners;
uniform usampler2D inverseDepths, image, coarse;
uniform ivec2 size;  // of `image`
uniform ivec2 votedSize;  // of the picture in which the sources vote for their own depths; 0 if they have none
uniform mat3 toRay;
uniform float parallax, novelty, skyDepth;
uniform float mipLevel;  // of the photographs; 0 unless the picture is far coarser than they are
uniform vec3 horizon;  // its product with a pixel is the height over it

// A ray r at inverse depth rho lands in a source at matrix * r + epipole * rho.
uniform int sourceCount;
uniform mat3 matrices[int(SOURCES)];
uniform vec4 epipoles[int(SOURCES)];  // w: the parallax scale
uniform vec4 centres[int(SOURCES)];   // w: the weight
uniform vec3 sizes[int(SOURCES)];     // z: the layer
uniform vec4 gains[int(SOURCES)];     // w: the fade
uniform float votes[int(SOURCES)];

uvec4 pack(vec4 a, vec4 b) {
  return uvec4(packHalf2x16(a.xy), packHalf2x16(a.zw), packHalf2x16(b.xy), packHalf2x16(b.zw));
}

vec4 halves(uvec2 bits) { return vec4(unpackHalf2x16(bits.x), unpackHalf2x16(bits.y)); }
ivec2 inside(ivec2 at) { return clamp(at, ivec2(0), size - 1); }
vec4 first(ivec2 at) { return halves(texelFetch(image, inside(at), 0).xy); }
vec4 second(ivec2 at) { return halves(texelFetch(image, inside(at), 0).zw); }
float meshDepth(ivec2 at) { return uintBitsToFloat(texelFetch(inverseDepths, inside(at), 0).r); }
float unit(float value) { return clamp(value, 0.0, 1.0); }

// The sky's margin is searched at 5 × 5 places, where the library searches every pixel.
vec2 inMargin(int place, vec2 sides) {
  return vec2(place % 5 - 2, place / 5 - 2) / 2.0 * round(SKY_MARGIN * sqrt(sides.x * sides.y));
}

bool isSky(ivec2 at) {
  bool sky = FILL && skyDepth > 0.0 && dot(horizon, vec3(vec2(at) + 0.5, 1.0)) > -SKY_DIP;
  for (int place = 0; sky && place < 25; place++) sky = meshDepth(at + ivec2(inMargin(place, vec2(size)))) == 0.0;
  return sky;
}

/** A source's occluder from its bare inverse depths in `image`. A wide Gaussian skips pixels, as the library's does not. */
uvec4 halo(ivec2 at) {
  float sigma = HALO * sqrt(float(size.x * size.y)), own = uintBitsToFloat(texelFetch(image, at, 0).r);
  vec2 total = vec2(0.0);
  for (int place = 0; place < 81; place++) {
    ivec2 offset = (ivec2(place % 9, place / 9) - 4) * int(ceil(0.6 * sigma));
    float rho = uintBitsToFloat(texelFetch(image, inside(at + offset), 0).r);
    total += exp(-dot(vec2(offset), vec2(offset)) / (2.0 * sigma * sigma)) * vec2(rho, 1.0);
  }
  return uvec4(floatBitsToUint(own > 0.0 ? max(own, total.x / total.y) : 0.0));
}

// Holes. A pixel is its value with how well it is known, and then the share of it to keep, and its alpha.

uvec4 depthWithHoles(ivec2 at) {
  float covered = float(meshDepth(at) > 0.0);
  return pack(vec4(vec3(meshDepth(at)), covered), vec4(covered, covered, isSky(at), 0.0));
}

uvec4 pull(ivec2 at) {
  vec4 total = vec4(0.0);
  float known = 0.0;
  for (int corner = 0; corner < 4; corner++) {
    vec4 fine = first(2 * at + ivec2(corner & 1, corner >> 1));
    total += fine.a * vec4(fine.rgb, 1.0);
    known = max(known, fine.a);
  }
  ivec2 sides = min(size - 2 * at, 2);
  known *= float(sides.x * sides.y) / 4.0;
  return pack(vec4(total.rgb / (total.a + 1e-30), known), vec4(known));
}

vec3 coarseValue(int x, int y) {
  return halves(texelFetch(coarse, clamp(ivec2(x, y), ivec2(0), (size - 1) / 2), 0).xy).rgb;
}

uvec4 push(ivec2 at) {
  ivec2 own = at >> 1, other = own + 2 * (at & 1) - 1;
  vec3 sides = coarseValue(own.x, other.y) + coarseValue(other.x, own.y);
  vec3 mean = (9.0 * coarseValue(own.x, own.y) + 3.0 * sides + coarseValue(other.x, other.y)) / 16.0;
  return pack(vec4(mix(mean, first(at).rgb, second(at).x), 1.0), second(at));
}

// Shading. `image` holds the depths with their holes filled, and marks the sky.

float depthAt(ivec2 at) {
  float rho = meshDepth(at);
  return rho > 0.0 || !FILL ? rho : second(at).z > 0.0 ? skyDepth : first(at).r;
}

uvec4 probe(ivec2 at) { return uvec4(floatBitsToUint(depthAt(at * (size - 1) / (int(PROBES) - 1)))); }

ivec2 resampled(ivec2 at, ivec2 from, ivec2 to) { return (2 * at + 1) * to / (2 * from); }

/** The inverse depth that wins among the sources' own, or 0 if the mesh does. */
uvec4 vote(ivec2 at) {
  float mesh = depthAt(resampled(at, votedSize, size)), total = 0.0, winner = 0.0;
  vec2 ballots[int(SOURCES)];  // a depth and its weight
  for (int source = 0; source < sourceCount; source++) {
    uint nearest = 0u;
    for (int corner = 0; corner < 4; corner++) {
      nearest = max(nearest, texelFetch(corners, ivec3(at + ivec2(corner & 1, corner >> 1), source), 0).r);
    }
    ballots[source] = vec2((nearest & 1u) > 0u ? uintBitsToFloat(nearest) : mesh, votes[source] * (nearest > 1u ? 1.0 : ABSTAINING));
    total += ballots[source].y;
  }
  for (int source = 0; source < sourceCount; source++) {
    float support = 0.0;
    for (int other = 0; other < sourceCount; other++) support += float(ballots[other].x >= ballots[source].x) * ballots[other].y;
    if (support > QUORUM * total) winner = max(winner, ballots[source].x);
  }
  return uvec4(winner == mesh ? 0u : floatBitsToUint(winner));
}

/** The depth that is shaded. `coarse` holds the outcome of the vote. */
float votedAt(ivec2 at) {
  float rho = depthAt(at);
  if (votedSize.x == 0 || rho == 0.0 || rho == skyDepth) return rho;
  float voted = uintBitsToFloat(texelFetch(coarse, resampled(inside(at), size, votedSize), 0).r);
  return voted > 0.0 ? voted : rho;
}

struct Look { vec2 pixel, turn; float seen, trusted, share; };
struct Layer { vec4 rgba; float variance, trust, earned; };

float occluder(int source, vec2 pixel) {
  return OCCLUSION ? uintBitsToFloat(texelFetch(occluders, ivec3(pixel, sizes[source].z), 0).r) : 0.0;
}

Look look(int source, vec3 ray, float rho) {
  vec3 landed = matrices[source] * ray + epipoles[source].xyz * rho;
  float scale = 1.0 / max(landed.z, 1e-9), fade = gains[source].w;
  vec2 sides = sizes[source].xy, pixel = landed.xy * scale, margins = min(pixel, sides - pixel);
  float margin = max(min(margins.x, margins.y) / min(sides.x, sides.y) + OVERHANG, 0.0);
  pixel = clamp(pixel, vec2(0.5), sides - 0.5);
  float surface = occluder(source, pixel);
  bool widened = surface == 0.0 && skyDepth > 0.0;
  for (int place = 0; widened && place < 25; place++) {
    surface = max(surface, occluder(source, clamp(pixel + inMargin(place, sides), vec2(0.5), sides - 0.5)));
  }
  float hidden = max(surface - rho * scale, 0.0) * epipoles[source].w / HIDDEN_BY;
  if (abs(rho - skyDepth) < SKY_BAND * skyDepth) hidden *= 1.0 + SKY_HIDDEN;
  float visible = 1.0 / (1.0 + hidden * hidden), feather = unit(margin / (FEATHER + OVERHANG));
  float seen = feather * feather * feather * feather * visible * fade;
  float trusted = unit(margin / OVERHANG) * unit(visible * HIDDEN_TRUST) * fade;
  vec3 turn = normalize(ray - rho * centres[source].xyz) - normalize(ray);
  return Look(pixel, turn.xy, seen, trusted, seen * centres[source].w / sqrt(dot(turn, turn) + LEAST_ANGLE * LEAST_ANGLE));
}

Layer blendLayer(vec3 ray, float rho) {
  Look looks[int(SOURCES)];
  float shares = 1e-30;
  vec2 mean = vec2(0.0);
  mat2 spread = mat2(0.0);
  for (int source = 0; source < sourceCount; source++) {
    Look each = looks[source] = look(source, ray, rho);
    shares += each.share;
    mean += each.share * each.turn;
    spread += each.share * outerProduct(each.turn, each.turn);
  }
  mean /= shares;
  spread = spread / shares - outerProduct(mean, mean);
  vec2 slope = inverse(spread + mat2((spread[0][0] + spread[1][1]) * SPREAD_RIDGE + dot(mean, mean) * RIDGE + 1e-14)) * mean;

  vec4 rgba = vec4(0.0);
  float squares = 0.0, total = 1e-30, trust = 0.0, seen = LEAST_SEEN;
  for (int source = 0; source < sourceCount; source++) {
    Look each = looks[source];
    vec2 pixel = min(each.pixel, sizes[source].xy - exp2(mipLevel) + 0.5);  // a photograph may not fill its layer
    vec4 level = 255.0 * textureLod(photos, vec3(pixel / vec2(textureSize(photos, 0).xy), sizes[source].z), mipLevel);
    vec3 blownOut = max(level.rgb - BLOWN_OUT, 0.0) * float(skyDepth > 0.0) / (255.0 - BLOWN_OUT);
    level.rgb *= gains[source].rgb + blownOut * max(1.0 - gains[source].rgb, 0.0);
    float weight = each.share / shares * max(1.0 - dot(each.turn - mean, slope), LEAST_FACTOR);
    float grey = dot(level.rgb, vec3(1.0 / 3.0)), opacity = CUTOUTS ? 1.0 : level.a / 255.0;
    rgba += weight * level;
    squares += weight * grey * grey / (opacity + 1e-9);
    total += weight * opacity;
    trust += each.trusted * opacity;
    seen += each.seen * opacity;
  }
  float grey = dot(rgba.rgb / total, vec3(1.0 / 3.0)), variance = max(squares / total - grey * grey, 0.0);
  return Layer(rgba / total, variance, unit(trust / ENOUGH_TRUST), seen / sqrt(variance + NOISE * NOISE));
}

/** The blended channels, and then their variance, the trust, the share of an occluding contour, and the opacity. */
uvec4 shade(ivec2 at) {
  const int RADIUS = int(LAYER_RADIUS), WINDOW = 2 * RADIUS + 1;
  float own = votedAt(at), near = 0.0, far = 1e30, summed = 0.0, count = 0.0;
  for (int place = 0; place < WINDOW * WINDOW; place++) {
    float rho = votedAt(at + ivec2(place % WINDOW, place / WINDOW) - RADIUS);
    near = max(near, rho);
    far = rho > 0.0 ? min(far, rho) : far;
    summed += rho;
    count += float(rho > 0.0);
  }
  if (count == 0.0) return uvec4(0u);
  float jump = own > 0.0 ? near + far - 2.0 * own : 0.0, gap = jump * parallax;
  float contour = unit((summed / count - own) * parallax * gap / (gap * gap + 1e-6)) * unit(abs(gap) / LEAST_PARALLAX - 1.0);
  float opacity = unit(float(own > 0.0) + count * RIM / float(WINDOW * WINDOW));

  vec3 ray = toRay * vec3(vec2(at) + 0.5, 1.0);
  vec4 rgba = vec4(0.0);
  vec3 rest = vec3(0.0);
  for (int side = 0; side < (contour > 0.0 ? 2 : 1); side++) {
    Layer layer = blendLayer(ray, side == 1 ? own + jump : own > 0.0 ? own : near);
    float weight = layer.earned * (side == 1 ? contour * OTHER_SIDE : 1.001 - contour);
    rgba += weight * layer.rgba;
    rest += weight * vec3(layer.variance, layer.trust, 1.0);
  }
  return pack(rgba / rest.z, vec4(rest.xy / rest.z, contour, opacity));
}

/** Sharpens or softens what `shade` gave, and marks its holes: under a sky only the sky's, and the others for later. */
uvec4 colourWithHoles(ivec2 at) {
  vec4 blurred = vec4(0.0), own = second(at);
  vec2 around = vec2(0.0);  // the variance and the trust
  for (int place = 0; place < 9; place++) {
    ivec2 offset = ivec2(place % 3, place / 3) - 1;
    float weight = float((2 - abs(offset.x)) * (2 - abs(offset.y))) / 16.0;
    blurred += weight * first(at + offset);
    around += weight * second(at + offset).xy;
  }
  float soften = novelty * (SOFTEN_DOUBT * around.x / (around.x + DOUBT) + SOFTEN_OUTLINES * own.z - SHARPEN);
  soften *= unit(16.0 * around.y - 15.0);
  vec4 rgba = clamp(mix(first(at), blurred, soften), 0.0, 255.0) * own.w;
  bool wanted = FILL || meshDepth(at) > 0.0;
  float keep = wanted ? own.y : 1.0, alpha = FILL ? rgba.a / 255.0 : 1.0 - keep * (1.0 - rgba.a / 255.0);
  if (skyDepth > 0.0 && FILL) {
    if (isSky(at)) return pack(vec4(rgba.rgb, own.y), vec4(own.y, alpha, 1.0, 0.0));
    return pack(vec4(rgba.rgb, SKY_FILL * own.y), vec4(1.0, alpha, own.y, 0.0));
  }
  return pack(vec4(rgba.rgb, wanted ? own.y : 0.0), vec4(keep, alpha, 0.0, 0.0));
}

uvec4 otherHoles(ivec2 at) { return pack(vec4(first(at).rgb, second(at).z), second(at).zyxw); }

/** The premultiplied picture, with its top row last. Its alpha is that of lfopt.lumigraph.soft.matte, unless all is filled. */
vec4 show(ivec2 at) {
  at.y = size.y - 1 - at.y;
  vec3 colour = first(at).rgb;
  float lit = max(float(meshDepth(at) > 0.0), unit(max(max(colour.r, colour.g), colour.b) / LIT));
  float alpha = FILL ? 1.0 : CUTOUTS ? second(at).y : lit;
  return vec4(min(colour / 255.0, alpha), alpha);
}
