// The programs in docs/clients.md.

#include "tests/support/site.h"

namespace brood::test {

Test(manual, its_programs_work_as_they_stand) {
  Site site;
  site.serve(fmt::format("zygote py python {}\n", kPython));
  expect_equal(shell(fmt::format(R"sh(
    source='{}' build='{}'; cd '{}'
    block() {{ sed -n '/^```'"$1"'$/,/^```$/p' "$source/docs/clients.md" | grep -v '^```'; }}
    export BROOD_SOCKET=brood.sock LD_LIBRARY_PATH="$build/lib" LIBRARY_PATH="$build/lib"
    block c | cc -Wall -Werror -I"$build/include" -x c - -lbrood && ./a.out
    block cpp | c++ -Wall -Werror -I"$build/include" -x c++ - -lbrood && ./a.out
    block python | PYTHONPATH="$source/shim/client/python" /usr/bin/python3 -B -)sh",
                                 BROOD_SOURCE_DIR, built(""), site.path())),
               "ok: a\nb\nok: a\nb\nok: a\nb\n[0, 1, 4]\n[0, 1, 4]\n");
}

}  // namespace brood::test
