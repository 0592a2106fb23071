/* A filter gets the width and height as arguments and the pixels on stdin, and writes new ones. */
#include <brood/plugin.h>
#include <stdio.h>

static unsigned char opposite[256];

/* This runs once, in the zygote. Every call starts with the table filled. */
__attribute__((constructor)) static void on_load(void) {
  for (int shade = 0; shade < 256; ++shade) opposite[shade] = 255 - shade;
}

int brood_main(int argc, char** argv) {
  (void)argc, (void)argv;
  for (int pixel; (pixel = getchar()) != EOF;) putchar(opposite[pixel]);
  return 0;
}
