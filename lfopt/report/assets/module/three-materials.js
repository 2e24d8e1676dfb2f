// The two materials that bring a blended picture into a three.js scene. They are MeshBasicMaterials, so that fog,
// clipping planes, opacity and the kinds of depth buffer work as on any mesh.
import { SHADERS } from "./library.js";

const ON_MESH = `
  vec4 blended = lumigraphColour();
  if (blended.a < LUMIGRAPH_OPAQUE) discard;
  diffuseColor.rgb *= blended.rgb;`;

// The triangle that covers the screen has no depth, so locals stand in for what its vertices would pass on.
const ROUND_MESH = `
  vec4 blended = lumigraphColour(), inView = lumigraphSurroundings(blended.a);
  bool atInfinity = inView.w == 0.0;
  inView = vec4(inView.xyz / (atInfinity ? 1e-6 : inView.w), 1.0);
  vec4 inClip = projectionMatrix * inView;
  vec3 vClipPosition = -inView.xyz;
  float vFogDepth = -inView.z, depth = 0.5 + 0.5 * inClip.z / inClip.w, farPlane = 1.0;
  #if defined(USE_REVERSED_DEPTH_BUFFER) || defined(USE_REVERSEDEPTHBUF)
    depth = inClip.z / inClip.w;
    farPlane = 0.0;
  #endif
  #if defined(USE_LOGARITHMIC_DEPTH_BUFFER) || defined(USE_LOGDEPTHBUF)
    if (!isOrthographic) depth = log2(1.0 + inClip.w) * logDepthBufFC * 0.5;
  #endif
  if (!atInfinity && (depth < 0.0 || depth > 1.0)) discard;
  gl_FragDepth = atInfinity ? farPlane : depth;`;

const COVERING = "gl_Position = vec4(gl_VertexID == 1 ? 3.0 : -1.0, gl_VertexID == 2 ? 3.0 : -1.0, 0.5, 1.0);";

function patched(material, uniforms, name, patch) {
  material.customProgramCacheKey = () => `lfopt ${name}`;
  material.onBeforeCompile = (shader) => {
    Object.assign(shader.uniforms, uniforms);
    shader.fragmentShader = shader.fragmentShader.replace("void main() {", `${SHADERS["three-picture"]}\n$&`);
    patch(shader);
  };
  // Photographs are tone-mapped already.
  return Object.assign(material, { name, toneMapped: false, forceSinglePass: true });
}

export function meshMaterial(three, uniforms) {
  return patched(new three.MeshBasicMaterial({ side: three.DoubleSide }), uniforms, "lumigraph", (shader) => {
    shader.fragmentShader = shader.fragmentShader.replace("#include <map_fragment>", ON_MESH);
  });
}

export function surroundingsMaterial(three, uniforms) {
  const material = new three.MeshBasicMaterial({ side: three.DoubleSide, transparent: true, depthWrite: false });
  return patched(material, uniforms, "surroundings", (shader) => {
    shader.vertexShader = shader.vertexShader.replace(/}\s*$/, `${COVERING}\n}`);
    shader.fragmentShader = shader.fragmentShader
      .replace("void main() {", `$&${ROUND_MESH}`)
      .replace("#include <logdepthbuf_fragment>", "")
      .replace("#include <map_fragment>", "diffuseColor *= blended;");
  });
}
