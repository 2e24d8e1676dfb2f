export { LumigraphViewer } from "./element.js";
export { isLumigraph, lumigraphPlugin } from "./plugin.js";
