# The C core as a static library, pysysid::core. Use add_subdirectory() on this folder, or
# find_package(pysysid) with pysysid_DIR set to it. It can also be built and installed by itself.
cmake_minimum_required(VERSION 3.21)
project(pysysid LANGUAGES C)
include(GNUInstallDirs)

if(PROJECT_IS_TOP_LEVEL AND NOT CMAKE_BUILD_TYPE AND NOT CMAKE_CONFIGURATION_TYPES)
  set(CMAKE_BUILD_TYPE Release)
endif()

file(GLOB sources CONFIGURE_DEPENDS src/*/*.c)
add_library(pysysid_core STATIC ${sources})
add_library(pysysid::core ALIAS pysysid_core)
set_target_properties(pysysid_core PROPERTIES
  OUTPUT_NAME pysysid
  EXPORT_NAME core
  C_STANDARD 99
  C_EXTENSIONS OFF)
if(NOT CMAKE_SYSTEM_NAME STREQUAL "Generic") # bare metal has no use for it
  set_target_properties(pysysid_core PROPERTIES POSITION_INDEPENDENT_CODE ON)
endif()
target_include_directories(pysysid_core PUBLIC
  "$<BUILD_INTERFACE:${CMAKE_CURRENT_SOURCE_DIR}/include>"
  "$<INSTALL_INTERFACE:${CMAKE_INSTALL_INCLUDEDIR}>")

if(MSVC)
  set_target_properties(pysysid_core PROPERTIES C_STANDARD 11) # for `restrict`
else()
  target_link_libraries(pysysid_core PUBLIC m)
  if(CMAKE_C_COMPILER_ID MATCHES "GNU|Clang")
    # The kernels ask for fused multiply-adds by name, and so round as they do under Python.
    target_compile_options(pysysid_core PRIVATE -ffp-contract=off -fno-math-errno)
  endif()
endif()

if(PROJECT_IS_TOP_LEVEL)
  install(TARGETS pysysid_core EXPORT pysysid)
  install(DIRECTORY include/pysysid TYPE INCLUDE)
  install(EXPORT pysysid
    FILE pysysidConfig.cmake
    NAMESPACE pysysid::
    DESTINATION "${CMAKE_INSTALL_LIBDIR}/cmake/pysysid")
endif()
