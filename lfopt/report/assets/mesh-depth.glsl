in vec3 inCamera;
out uint inverseDepth;

void main() {
  inverseDepth = floatBitsToUint(1.0 / inCamera.z);
}
