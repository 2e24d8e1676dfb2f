// The types of lfopt.js. The element needs no three.js; without its types installed, the plugin's become `any`.
// @ts-ignore
import type * as THREE from "three";
// @ts-ignore
import type { GLTFLoaderPlugin, GLTFParser } from "three/addons/loaders/GLTFLoader.js";

/** The parts of three.js that the plugin uses. The whole namespace will do. */
export type Three = Pick<typeof THREE, "BufferAttribute" | "BufferGeometry" | "DoubleSide" | "Matrix4" | "Mesh" | "MeshBasicMaterial" | "Texture">;

export interface PluginOptions {
  /** Told why a light field gave way to its plain texture. Unless given, the console is. */
  onFallback?: (error: Error) => void;
}

/** For `GLTFLoader.register`. A node with a light field then loads as a `LumigraphMesh`. It needs a `WebGLRenderer`. */
export function lumigraphPlugin(three: Three, options?: PluginOptions): (parser: GLTFParser) => GLTFLoaderPlugin;

/** The proxy, coloured from the photographs for whichever camera draws it. */
export interface LumigraphMesh extends THREE.Mesh<THREE.BufferGeometry, THREE.MeshBasicMaterial> {
  readonly isLumigraph: true;
  /** Whether what the proxy misses, such as the sky, is drawn behind everything. An object in empty space has none. */
  backdrop: boolean;
  /** The most pixels that are blended for a frame. Fewer are quicker, and softer. */
  maxPixels: number;
  /** Frees all its memory, and hides it for good. The photographs go with the last of its clones. */
  dispose(): void;
}

export function isLumigraph(object: unknown): object is LumigraphMesh;

export type Mode = "render" | "texture" | "mesh" | "wireframe" | "depth";
export type State = "empty" | "loading" | "busy" | "ready" | "error";
export type Source = string | URL | Blob | ArrayBuffer | ArrayBufferView;

/** As `lfopt.Camera`, in the data set's frame: x_camera = R · x_world + t, with x right, y down and z forward. */
export interface Camera {
  /** Three rows of three numbers, like `R`. */
  K: number[][];
  R: number[][];
  t: number[];
  width: number;
  height: number;
}

export interface LumigraphViewerEventMap extends HTMLElementEventMap {
  statechange: Event;
}

/** The element `<lfopt-viewer>`. The properties from `src` to `depths` are also its attributes. */
export class LumigraphViewer extends HTMLElement {
  /** The URL of a GLB that lfopt wrote. */
  src: string;
  /** Names the scene for a screen reader. */
  alt: string;
  /** What is drawn. A mode that the file cannot give reads back as the one shown instead. */
  mode: Mode;
  /** The modes that get a button, with spaces between. Unless given, `render texture mesh`. */
  modes: string;
  /** Overrides what the cameras' places suggest. */
  navigation: "" | "orbit" | "walk";
  /** Whether the camera may leave the places of the photographs. */
  free: boolean;
  /** The name of the view to start from. */
  view: string;
  /** The name of a view whose photograph is not blended. */
  without: string;
  /** The name of one of the file's further meshes, to draw in place of the proxy. */
  proxy: string;
  /** The far and the near end of the colours of the mode `depth`, in the data set's units, with a space between. */
  depths: string;

  /** Also an attribute. It is `ready` once the full picture stands. */
  readonly state: State;
  /** What the element says about a failure or a fallback; else empty. */
  readonly message: string;
  /** Whether the camera looks round and walks, rather than orbits. */
  readonly walks: boolean;
  readonly views: { name: string; hasPhotograph: boolean }[];

  /** With the element's size. A camera that is set is fitted into it, and steered on from there. */
  get camera(): Camera | null;
  set camera(camera: Camera);

  /** Shows a GLB in place of the last, or frees that if given `null`. The events `load` and `error` tell the outcome too. */
  load(source: Source | null): Promise<void>;
  /** Takes the mode `texture` from another GLB of the same run, and rejects one of any other. */
  loadModel(source: Source): Promise<void>;
  /** Returns the camera to the start. */
  reset(): void;

  addEventListener<K extends keyof LumigraphViewerEventMap>(
    type: K,
    listener: (this: LumigraphViewer, event: LumigraphViewerEventMap[K]) => unknown,
    options?: boolean | AddEventListenerOptions,
  ): void;
  addEventListener(type: string, listener: EventListenerOrEventListenerObject, options?: boolean | AddEventListenerOptions): void;
}

declare global {
  interface HTMLElementTagNameMap {
    "lfopt-viewer": LumigraphViewer;
  }
}
