#include <brood/brood_cpp.h>

#include <cstdio>

int main() {
  using namespace brood::client;
  Result result = Client().run(Request({"C++"}).zygote("greeter").capture());
  std::printf("%s%s", result->message, result->out);
  return result->exit_code;
}
