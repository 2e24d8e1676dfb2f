flat in uint bits;
out uint inverseDepth;

void main() {
  inverseDepth = bits;
}
