pkg_check_modules(criterion REQUIRED IMPORTED_TARGET criterion)

# Tests spend their time in the kernel, so they are built for a short compile instead.
add_compile_options(-O0 -U_FORTIFY_SOURCE)
if(BROOD_CXX_IS_FORTIFIED)
  add_compile_options(-Wp,-U_FORTIFY_SOURCE) # a packager's -Wp,-D comes after every -U
endif()
# Criterion finds tests through sections that nothing else refers to.
add_link_options(LINKER:--no-gc-sections)
add_compile_definitions(BROOD_SOURCE_DIR="${CMAKE_SOURCE_DIR}")
# Tests may look at any part.
include_directories(${CMAKE_SOURCE_DIR})

# brood_suite(FOLDER [LIBRARY...]): the program FOLDER-tests, from the sources in tests/FOLDER.
function(brood_suite folder)
  file(GLOB sources CONFIGURE_DEPENDS ${folder}/*.cpp)
  add_executable(${folder}-tests ${sources})
  target_link_libraries(${folder}-tests PRIVATE test_support ${ARGN})
endfunction()

file(GLOB support CONFIGURE_DEPENDS support/*.cpp)
add_library(test_support STATIC ${support})
target_link_libraries(test_support PUBLIC brood_base PkgConfig::criterion)

brood_suite(base)
brood_suite(policy brood_policy)
brood_suite(jobs)
brood_suite(zygote)
brood_suite(daemon)
brood_suite(boot brood_policy)
brood_suite(tenants brood_telemetry)
brood_suite(faults brood_cgroups)
target_sources(faults-tests PRIVATE cgroups/member.cpp)
brood_suite(seccomp brood_seccomp)
brood_suite(state brood_state)
brood_suite(cgroups brood_cgroups)
brood_suite(oci)
brood_suite(client brood-client)
brood_suite(hosts)
brood_suite(network brood_sandbox)
brood_suite(package)
brood_suite(python)
brood_suite(images)
brood_suite(owned)
add_executable(owned-impostor owned/impostor/main.cpp)
target_link_libraries(owned-impostor PRIVATE brood_sandbox)
add_dependencies(owned-tests owned-impostor)
brood_suite(examples)
brood_suite(cluster)

# These need systemd on cgroup v2, so the name keeps them out of `make test`.
add_executable(vm-only vm/abi_test.cpp vm/oom_score_test.cpp vm/placement_test.cpp
               vm/plain_unit_test.cpp vm/seclabel_test.cpp cgroups/member.cpp)
target_link_libraries(vm-only PRIVATE test_support brood_cgroups)

file(GLOB bench_sources CONFIGURE_DEPENDS bench/*.cpp)
add_executable(bench ${bench_sources})
target_compile_options(bench PRIVATE -O2)
target_link_libraries(bench PRIVATE test_support)
add_executable(bench-floor bench/floor.c)
add_dependencies(bench bench-floor)

# These need systemd too, and Podman.
add_executable(vm-oci vm/oci_test.cpp oci/box.cpp)
target_link_libraries(vm-oci PRIVATE test_support)
add_executable(vm-units vm/units_test.cpp)
target_link_libraries(vm-units PRIVATE test_support)

# The tests build these as a user would, against an installed copy. The linter needs their flags.
file(GLOB_RECURSE outside CONFIGURE_DEPENDS package/outside/*.c package/outside/*.cpp
     ${CMAKE_SOURCE_DIR}/examples/*.c ${CMAKE_SOURCE_DIR}/examples/*.cpp)
list(FILTER outside EXCLUDE REGEX "/examples/[^/]*/build/")
add_library(outside-sources OBJECT EXCLUDE_FROM_ALL ${outside})
set_target_properties(outside-sources PROPERTIES UNITY_BUILD OFF)
target_include_directories(outside-sources PRIVATE ${CMAKE_BINARY_DIR}/include)

# tests/fuzz/run builds this in a tree of its own, with clang. Here it is only for the linter.
add_executable(fuzz-targets EXCLUDE_FROM_ALL fuzz/targets.cpp)
target_link_libraries(fuzz-targets PRIVATE brood_oci brood_pool brood_protocol brood_state)
target_link_options(fuzz-targets PRIVATE -fsanitize=fuzzer)
