/* Replaces each pixel with the mean of the square around it. */
#include <brood/plugin.h>
#include <stdio.h>
#include <stdlib.h>

static int mean_around(const unsigned char* pixels, long width, long height, long x, long y) {
  int sum = 0;
  int count = 0;
  for (long row = y - 1; row <= y + 1; ++row) {
    for (long column = x - 1; column <= x + 1; ++column) {
      if (row < 0 || row >= height || column < 0 || column >= width) continue;
      sum += pixels[row * width + column];
      ++count;
    }
  }
  return sum / count;
}

int brood_main(int argc, char** argv) {
  if (argc != 3) return 2;
  long width = strtol(argv[1], NULL, 10);
  long height = strtol(argv[2], NULL, 10);
  unsigned char* pixels = calloc(width, height);
  if (pixels == NULL || fread(pixels, width, height, stdin) != (size_t)height) return 1;
  for (long y = 0; y < height; ++y) {
    for (long x = 0; x < width; ++x) putchar(mean_around(pixels, width, height, x, y));
  }
  free(pixels);
  return 0;
}
