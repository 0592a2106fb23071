# One extension serves every CPython from 3.9 on, and takes its symbols from the one that loads it.
pkg_check_modules(python REQUIRED python3)
file(GLOB sources CONFIGURE_DEPENDS *.cpp)
add_library(brood-python MODULE ${sources})
target_include_directories(brood-python SYSTEM PRIVATE ${python_INCLUDE_DIRS})
brood_offers(brood-python)
target_include_directories(brood-python PRIVATE
                           $<TARGET_PROPERTY:brood_zygote,INTERFACE_INCLUDE_DIRECTORIES>)
target_compile_definitions(brood-python PRIVATE Py_LIMITED_API=0x03090000 PY_SSIZE_T_CLEAN)
target_link_libraries(brood-python PRIVATE brood-zygote)
target_link_options(brood-python PRIVATE -static-libstdc++ -static-libgcc LINKER:--exclude-libs,ALL)
set_target_properties(brood-python PROPERTIES
                      LIBRARY_OUTPUT_DIRECTORY ${BROOD_HELPER_DIR}/brood_python
                      PREFIX "" OUTPUT_NAME _native SUFFIX .abi3.so
                      BUILD_WITH_INSTALL_RPATH ON INSTALL_RPATH "$ORIGIN/../../../lib")

file(GLOB copies ${BROOD_HELPER_DIR}/brood_python/*.py)
file(GLOB_RECURSE scripts CONFIGURE_DEPENDS RELATIVE ${CMAKE_CURRENT_SOURCE_DIR} *.py)
foreach(script ${scripts})
  configure_file(${script} ${BROOD_HELPER_DIR}/${script} COPYONLY)
  list(REMOVE_ITEM copies ${BROOD_HELPER_DIR}/${script})
endforeach()
if(copies) # of scripts that have left the source, which would be installed
  file(REMOVE ${copies})
endif()
