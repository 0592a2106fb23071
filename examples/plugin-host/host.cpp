// Applies customers' filters to a grey image, one after another. Each customer is a tenant, whose
// filter stays loaded in a zygote of its own. A filter that fails is left out.
// usage: plugin-host install FILTER.so...
//        plugin-host apply FILTER... <IN.pgm >OUT.pgm

#include <brood/brood_cpp.h>

#include <cstring>
#include <filesystem>
#include <fstream>
#include <iostream>

namespace {

using brood::client::Client;
using brood::client::Request;
using brood::client::Result;

// Where each customer's jobs see that customer's filter.
constexpr const char* kLibrary = "/storage/filter.so";

std::string tenant_of(const std::string& filter) { return "customer-" + filter; }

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

// Stores the filter, and has Brood load it. Returns what to tell the user.
std::string install(Client& client, const std::filesystem::path& library) {
  std::ifstream file(library, std::ios::binary);
  if (!file) throw std::runtime_error("cannot open " + library.string());
  std::string code(std::istreambuf_iterator<char>(file), {});
  std::string tenant = tenant_of(library.stem());
  // Unlike `cat`, this makes a new file, and leaves alone one that a zygote has mapped.
  Result stored =
      client.run(Request({"install", "/dev/stdin", kLibrary}).tenant(tenant).capture(code));
  if (stored->verdict != BROOD_OK) throw std::runtime_error("cannot store " + library.string());
  try {
    std::string printed = client.add_zygote(tenant, "filter", "filters", {kLibrary});
    return printed.empty() ? "loaded"
                           : "loaded, and said: " + printed.substr(0, printed.find('\n'));
  } catch (const std::runtime_error& error) {
    return std::string("refused: ") + error.what();
  }
}

// Returns what to tell the user. The image changes only if the filter did its work.
std::string apply(Client& client, const std::string& filter, Image& image) {
  Result result =
      client.run(Request({kLibrary, std::to_string(image.width), std::to_string(image.height)})
                     .tenant(tenant_of(filter))
                     .zygote("filter")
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
  std::string command = argc > 1 ? argv[1] : "";
  if (command != "install" && command != "apply") {
    throw std::runtime_error("expected 'install FILTER.so...' or 'apply FILTER...'");
  }
  std::vector<std::string> filters(argv + 2, argv + argc);
  Client client;
  if (command == "install") {
    for (std::filesystem::path library : filters) {
      std::string outcome = install(client, library);
      std::cerr << library.filename().string() << ": " << outcome << '\n';
    }
    return 0;
  }
  Image image = read_pgm(std::cin);
  for (const std::string& filter : filters) {
    std::string outcome = apply(client, filter, image);
    std::cerr << filter << ": " << outcome << '\n';
  }
  std::cout << "P5\n" << image.width << ' ' << image.height << "\n255\n" << image.pixels;
  return std::cout.flush() ? 0 : 1;
} catch (const std::exception& error) {
  std::cerr << "plugin-host: " << error.what() << '\n';
  return 1;
}
