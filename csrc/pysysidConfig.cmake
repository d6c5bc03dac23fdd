# For find_package(pysysid) on a Python installation or a checkout. Those hold sources and no
# library, so pysysid::core is built with the project that asks for it, by that project's compiler.
if(NOT TARGET pysysid::core)
  add_subdirectory("${CMAKE_CURRENT_LIST_DIR}" "${CMAKE_BINARY_DIR}/pysysid-core" EXCLUDE_FROM_ALL)
endif()
