# The build tree has the shape of an installation, so whole folders are installed. Libraries go in
# lib/ on every architecture, because helpers find them from libexec/brood/.
install(DIRECTORY ${BROOD_BIN_DIR}/ DESTINATION bin USE_SOURCE_PERMISSIONS)
install(DIRECTORY ${BROOD_LIB_DIR}/ DESTINATION lib)
install(DIRECTORY ${BROOD_HELPER_DIR}/ DESTINATION libexec/brood USE_SOURCE_PERMISSIONS
        PATTERN __pycache__ EXCLUDE)
install(DIRECTORY ${CMAKE_BINARY_DIR}/include/ DESTINATION include)

include(CMakePackageConfigHelpers)
write_basic_package_version_file(BroodConfigVersion.cmake COMPATIBILITY SameMajorVersion)
install(FILES BroodConfig.cmake ${CMAKE_CURRENT_BINARY_DIR}/BroodConfigVersion.cmake
        DESTINATION lib/cmake/Brood)

install(FILES brood.socket DESTINATION lib/systemd/system)
foreach(program brood brood-oci)
  install(FILES completion.bash DESTINATION share/bash-completion/completions RENAME ${program})
endforeach()
install(FILES ${CMAKE_SOURCE_DIR}/LICENSE DESTINATION share/doc/brood RENAME copyright)
install(FILES ${CMAKE_SOURCE_DIR}/README.md DESTINATION share/doc/brood OPTIONAL)
install(DIRECTORY ${CMAKE_SOURCE_DIR}/docs cluster DESTINATION share/doc/brood)

install(CODE "set(BROOD_VERSION ${PROJECT_VERSION})
              set(BROOD_BIN_DIR [[${BROOD_BIN_DIR}]])")
install(SCRIPT install_generated.cmake)
