# The core alone, with its tests and without Python. The package's build enters at src/.
project(
  'vcfast-core',
  'c',
  license: 'BSD-3-Clause',
  meson_version: '>=1.2',
  default_options: ['c_std=c11', 'warning_level=3', 'buildtype=release'],
)

add_project_arguments(
  meson.get_compiler('c').get_supported_arguments('-Wconversion', '-Wshadow', '-Wvla'),
  language: 'c',
)

subdir('src')

test('fit', executable('test_fit', 'tests/test_fit.c', dependencies: core_dependency), timeout: 300)
