cmake_minimum_required(VERSION 3.25)
project(brood VERSION 0.1.0 LANGUAGES C CXX)

set(CMAKE_CXX_STANDARD 20)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_EXPORT_COMPILE_COMMANDS ON)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_VISIBILITY_INLINES_HIDDEN ON)

# The build tree has the shape of an installation, so programs find their helpers in either.
set(BROOD_BIN_DIR ${CMAKE_BINARY_DIR}/bin)
set(BROOD_LIB_DIR ${CMAKE_BINARY_DIR}/lib)
set(BROOD_HELPER_DIR ${CMAKE_BINARY_DIR}/libexec/brood)
# Each configuration fills these again, so a header that leaves the source leaves them too.
file(REMOVE_RECURSE ${CMAKE_BINARY_DIR}/headers ${CMAKE_BINARY_DIR}/include)
file(MAKE_DIRECTORY ${CMAKE_BINARY_DIR}/include/brood)

if(NOT CMAKE_BUILD_TYPE)
  add_compile_options(-O2)
endif()
# Designated initializers leave members to their defaults on purpose.
add_compile_options(-Wall -Wextra -Wshadow -Werror -Wno-missing-field-initializers
                    -fstack-protector-strong -fstack-clash-protection
                    -ffunction-sections -fdata-sections)
add_compile_definitions(_GLIBCXX_ASSERTIONS BROOD_VERSION="${PROJECT_VERSION}")
# A compiler or a packager may have chosen a level already, and some do so only when optimizing.
include(CheckSourceCompiles)
set(CMAKE_REQUIRED_FLAGS -O2)
foreach(language C CXX)
  check_source_compiles(${language} "int main(void) { return _FORTIFY_SOURCE; }"
                        BROOD_${language}_IS_FORTIFIED)
  if(NOT BROOD_${language}_IS_FORTIFIED)
    add_compile_definitions($<$<COMPILE_LANGUAGE:${language}>:_FORTIFY_SOURCE=2>)
  endif()
endforeach()
unset(CMAKE_REQUIRED_FLAGS)
add_link_options(LINKER:-z,relro,-z,now,--gc-sections,--as-needed)

# Most of the compiler's time goes to templates that all files share, so a target's files are compiled
# as one unit. The linker drops the functions that a program does not use.
option(CMAKE_UNITY_BUILD "Compile each target's files as one unit" ON)
set(CMAKE_UNITY_BUILD_BATCH_SIZE 0)
add_compile_options($<$<COMPILE_LANGUAGE:CXX>:-Wno-subobject-linkage>)

# brood_apart(FILE...): keeps files out of their target's unit. It is for those that bring start-up
# code into any program that links them, which the linker cannot drop, and for which a job would pay.
function(brood_apart)
  set_source_files_properties(${ARGN} PROPERTIES SKIP_UNITY_BUILD_INCLUSION ON)
endfunction()

find_package(PkgConfig REQUIRED)
find_library(BROOD_LIBCAP libcap.a REQUIRED)
foreach(library libseccomp mount libcgroup)
  pkg_check_modules(${library} REQUIRED IMPORTED_TARGET GLOBAL ${library})
endforeach()

# brood_offers(TARGET): this folder's headers are for those who link TARGET, and for nobody else.
# The source tree is on no include path. Each target has a tree of links to its own headers instead,
# so an #include that goes against the arrows of docs/architecture.md does not compile.
function(brood_offers target)
  file(RELATIVE_PATH folder ${CMAKE_SOURCE_DIR} ${CMAKE_CURRENT_SOURCE_DIR})
  set(tree ${CMAKE_BINARY_DIR}/headers/${target})
  file(MAKE_DIRECTORY ${tree}/${folder})
  file(GLOB headers CONFIGURE_DEPENDS RELATIVE ${CMAKE_SOURCE_DIR} *.h)
  foreach(header ${headers})
    file(CREATE_LINK ${CMAKE_SOURCE_DIR}/${header} ${tree}/${header} SYMBOLIC)
  endforeach()
  target_include_directories(${target} PUBLIC ${tree})
endfunction()

# brood_library(NAME [LIBRARY...]): a static library of this folder's sources, less its main files.
function(brood_library name)
  file(GLOB sources CONFIGURE_DEPENDS *.cpp)
  list(FILTER sources EXCLUDE REGEX "main\\.cpp$")
  add_library(${name} STATIC ${sources})
  target_link_libraries(${name} PUBLIC ${ARGN})
  brood_offers(${name})
endfunction()

# brood_program(NAME FOLDER [STATIC] SOURCES ... LIBRARIES ...). The dynamic loader costs more than
# a whole job, and each mapping makes every fork slower: hence STATIC, and no shared libstdc++.
function(brood_program name folder)
  cmake_parse_arguments(arg "STATIC" "" "SOURCES;LIBRARIES" ${ARGN})
  add_executable(${name} ${arg_SOURCES})
  target_link_libraries(${name} PRIVATE ${arg_LIBRARIES})
  set_target_properties(${name} PROPERTIES RUNTIME_OUTPUT_DIRECTORY ${folder})
  if(arg_STATIC)
    # The linker only warns of what a static program cannot have, such as the name service.
    target_link_options(${name} PRIVATE -static-pie LINKER:--fatal-warnings)
  else()
    target_link_options(${name} PRIVATE -static-libstdc++ -static-libgcc)
  endif()
endfunction()

add_subdirectory(shim/daemon) # first, so that the longest unit starts first
add_subdirectory(base)
add_subdirectory(policy)
add_subdirectory(shim/sandbox)
add_subdirectory(shim/zygote)
add_subdirectory(shim/helpers)
add_subdirectory(cgroups)
add_subdirectory(policy/seccomp)
add_subdirectory(shim/protocol)
add_subdirectory(shim/client)
add_subdirectory(shim/host)
add_subdirectory(shim/oci)
add_subdirectory(shim/packaging)
include(scripts/arrows.cmake)

# The daemon's parts share so many templates that one unit takes little over half the time of a unit
# for each. But each edit then compiles them all, so it is not for those who keep a compiler cache.
include(CMakeDependentOption)
cmake_dependent_option(BROOD_JOIN_DAEMON "Compile all parts of the daemon as one unit" ON
                       "CMAKE_UNITY_BUILD;NOT CMAKE_CXX_COMPILER_LAUNCHER" OFF)
if(BROOD_JOIN_DAEMON)
  brood_targets_in(parts ${CMAKE_SOURCE_DIR}/shim/daemon)
  list(REMOVE_ITEM parts brood_daemon brood-daemon)
  foreach(part brood_host ${parts} brood_doctor)
    get_target_property(sources ${part} SOURCES)
    target_sources(brood_daemon PRIVATE ${sources})
    target_include_directories(brood_daemon PRIVATE ${CMAKE_BINARY_DIR}/headers/${part})
    set_source_files_properties(${sources} TARGET_DIRECTORY ${part} PROPERTIES HEADER_FILE_ONLY ON)
    target_link_libraries(${part} INTERFACE $<LINK_ONLY:brood_daemon>)
  endforeach()
endif()

# What `make demo` runs.
add_custom_target(demo-programs DEPENDS brood brood-daemon brood-builder brood-launcher brood-exec
                                        brood-python)

option(BROOD_TESTS "Build the tests and benchmarks" ON)
if(BROOD_TESTS)
  add_subdirectory(tests EXCLUDE_FROM_ALL)
endif()
