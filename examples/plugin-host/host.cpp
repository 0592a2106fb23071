// Applies third-party filters to a grey image, one after another. Each runs in a sandbox of its
// own, and one that fails is left out.
// usage: plugin-host FILTER... <IN.pgm >OUT.pgm

#include <brood/brood_cpp.h>

#include <cstring>
#include <iostream>

namespace {

using brood::client::Client;
using brood::client::Request;
using brood::client::Result;

struct Image {
  size_t width = 0;
  size_t height = 0;
  std::string pixels;  // a byte each, row by row
};

Image read_pgm(std::istream& in) {
  constexpr size_t kLongestSide = 3000;
  auto field = [&]() -> std::istream& {
    for (std::string comment; (in >> std::ws).peek() == '#';) std::getline(in, comment);
    return in;
  };
  Image image;
  std::string magic;
  int white = 0;
  field() >> magic;
  field() >> image.width;
  field() >> image.height;
  field() >> white;
  if (magic != "P5" || white != 255 || std::max(image.width, image.height) > kLongestSide) {
    throw std::runtime_error("expected a binary 8-bit PGM image of up to 3000 by 3000 pixels");
  }
  image.pixels.resize(image.width * image.height);
  in.ignore().read(image.pixels.data(), static_cast<std::streamsize>(image.pixels.size()));
  if (!in) throw std::runtime_error("the image is cut short");
  return image;
}

// Returns what to tell the user. The image changes only if the filter did its work.
std::string apply(Client& client, const std::string& filter, Image& image) {
  Result result = client.run(Request({"/plugins/" + filter + ".so", std::to_string(image.width),
                                      std::to_string(image.height)})
                                 .zygote("filters")
                                 .option("output", std::to_string(image.pixels.size() + 4096))
                                 .capture(image.pixels));
  switch (result->verdict) {
    case BROOD_OK:
      // The verdict comes from the kernel, but the output is the plugin's word.
      if (result.out().size() != image.pixels.size()) return "skipped: it gave the wrong size";
      image.pixels = result.out();
      return "applied";
    case BROOD_EXIT:
      return "skipped: it exited with " + std::to_string(result->exit_code);
    case BROOD_SIGNAL:
      return std::string("skipped: it crashed (") + strsignal(result->signal) + ")";
    case BROOD_SECCOMP:
      return std::string("skipped: it called ") + result->syscall;
    case BROOD_TIMEOUT:
    case BROOD_CPU_TIME:
    case BROOD_MEMORY:
    case BROOD_OUTPUT:
      return std::string("skipped: it reached its limit (") + result->verdict_name + ")";
    default:  // no fault of the plugin's
      throw std::runtime_error(result->message);
  }
}

}  // namespace

int main(int argc, char** argv) try {
  Image image = read_pgm(std::cin);
  Client client;
  for (int i = 1; i < argc; ++i) {
    std::string outcome = apply(client, argv[i], image);
    std::cerr << argv[i] << ": " << outcome << '\n';
  }
  std::cout << "P5\n" << image.width << ' ' << image.height << "\n255\n" << image.pixels;
  return std::cout.flush() ? 0 : 1;
} catch (const std::exception& error) {
  std::cerr << "plugin-host: " << error.what() << '\n';
  return 1;
}
