# cmake -B build -DCMAKE_BUILD_TYPE=Release -Dpysysid_DIR="$(pysysid config --cmake-dir)"
# cmake --build build --parallel
cmake_minimum_required(VERSION 3.21)
project(cart LANGUAGES C)

find_package(pysysid REQUIRED)
add_executable(cart cart.c)
target_link_libraries(cart PRIVATE pysysid::core)
