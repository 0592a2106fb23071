// The C exit handlers and destructors of preloaded libraries mostly free memory, which copies it
// page by page, and some wait for a thread that was left behind. A quick exit runs those of the
// libraries that the job has loaded, and of the libraries that they link to.
#pragma once

namespace brood::python {

// Call it after preloading.
void prepare_quick_exit();
// Whether exit() is to be a quick one from now on. At first it is not.
void set_quick_exit(bool is_quick);

}  // namespace brood::python
