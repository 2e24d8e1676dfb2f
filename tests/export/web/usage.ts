// What a page does with lfopt.js. The tests check this file's types, and then run it.
import * as THREE from "three";
import { GLTFLoader } from "three/addons/loaders/GLTFLoader.js";
import { isLumigraph, lumigraphPlugin, LumigraphViewer, type Camera, type LumigraphMesh } from "./lfopt.js";

export async function useThePlugin() {
  const loader = new GLTFLoader().register(lumigraphPlugin(THREE, { onFallback: (error) => console.error(error.message) }));
  const found: LumigraphMesh[] = [];
  (await loader.loadAsync("scene.glb")).scene.traverse((object) => isLumigraph(object) && found.push(object));
  const twin = found[0].clone();
  const told = [twin.backdrop satisfies boolean, twin.maxPixels satisfies number, twin.material.opacity satisfies number];
  for (const mesh of [twin, ...found]) mesh.dispose();
  return told.map((value) => typeof value);
}

export async function useTheElement() {
  const viewer: LumigraphViewer = document.body.appendChild(document.createElement("lfopt-viewer"));
  const states: string[] = [];
  viewer.addEventListener("statechange", () => states.push(viewer.state));
  viewer.mode = "mesh";
  await viewer.load(new URL("scene.glb", location.href));
  await viewer.loadModel(await (await fetch("scene.glb")).blob());
  viewer.view = viewer.views[1].name;
  const camera: Camera | null = viewer.camera;
  if (camera) viewer.camera = { ...camera, t: [0, 0, 4] };
  viewer.reset();
  const texts: string[] = [viewer.src, viewer.alt, viewer.modes, viewer.navigation, viewer.without, viewer.proxy, viewer.depths, viewer.message];
  const switches: boolean[] = [viewer.free, viewer.walks, viewer.views[0].hasPhotograph, viewer instanceof LumigraphViewer];
  await viewer.load(null);
  return { states, texts, switches };
}

export function misuse(viewer: LumigraphViewer, object: THREE.Object3D) {
  // @ts-expect-error: there is no such mode.
  viewer.mode = "photo";
  // @ts-expect-error: the state is the element's to set.
  viewer.state = "ready";
  // @ts-expect-error: only a light field has a backdrop.
  object.backdrop = false;
  // @ts-expect-error: the plugin needs three.js.
  lumigraphPlugin({});
}
