# The core alone, without Python. The package's build enters at src/.
project(
  'vcfast',
  'c',
  version: '0.1.0',
  license: 'BSD-3-Clause',
  meson_version: '>=1.2',
  default_options: ['c_std=c11', 'warning_level=3', 'buildtype=release'],
)

add_project_arguments(
  meson.get_compiler('c').get_supported_arguments('-Wconversion', '-Wshadow', '-Wvla'),
  language: 'c',
)

subdir('src')
if not meson.is_subproject() # only Python calls these, but they get the same warnings
  subdir('src/screening')
endif

vcfast_library = library(
  'vcfast',
  interface_sources,
  c_args: get_option('default_library') == 'static' ? [] : ['-DVCF_BUILDING_LIBRARY'],
  dependencies: core_dependency,
  gnu_symbol_visibility: 'hidden',
  soversion: 1,
  install: true,
)
install_headers('include/vcfast.h')
import('pkgconfig').generate(
  vcfast_library,
  description: 'Time-varying coefficient models for repeated measurements',
)

vcfast_dep = declare_dependency(link_with: vcfast_library, include_directories: public_headers)
meson.override_dependency('vcfast', vcfast_dep)

if not meson.is_subproject()
  subdir('tests')
endif
