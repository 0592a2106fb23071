/* A filter gets the width and height as arguments and the pixels on stdin, and writes new ones. */
#include <brood/plugin.h>
#include <stdio.h>

int brood_main(int argc, char** argv) {
  (void)argc, (void)argv;
  for (int pixel; (pixel = getchar()) != EOF;) putchar(255 - pixel);
  return 0;
}
