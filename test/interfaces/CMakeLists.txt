# Builds the package PACKAGE of this folder, whose types need those of the packages NEEDS.
cmake_minimum_required(VERSION 3.20)
project(${PACKAGE})
foreach(needed ament_cmake rosidl_default_generators ${NEEDS})
  find_package(${needed} REQUIRED)
endforeach()
file(GLOB definitions RELATIVE ${CMAKE_SOURCE_DIR} msg/*.msg action/*.action)
rosidl_generate_interfaces(${PACKAGE} ${definitions} DEPENDENCIES ${NEEDS})
ament_package()

# The wheels name folders of the machine that built them.
get_directory_property(imported IMPORTED_TARGETS)
foreach(target ${imported})
  get_target_property(folders ${target} INTERFACE_INCLUDE_DIRECTORIES)
  if(folders)
    list(FILTER folders EXCLUDE REGEX "^/opt/python/")
    set_target_properties(${target} PROPERTIES INTERFACE_INCLUDE_DIRECTORIES "${folders}")
  endif()
endforeach()
