project(
  'vcfast',
  'c',
  'cython',
  license: 'BSD-3-Clause',
  meson_version: '>=1.2',
  default_options: ['c_std=c11', 'warning_level=2', 'buildtype=release'],
)

python = import('python').find_installation(pure: false)

subdir('csrc/src')

python.extension_module(
  '_kernels',
  'vcfast/_core/_kernels.pyx',
  dependencies: core_dependency,
  override_options: ['optimization=1'],  # it has no hot loop, and builds much faster
  install: true,
  subdir: 'vcfast/_core',
)

install_subdir(
  'vcfast',
  install_dir: python.get_install_dir(),
  install_tag: 'python-runtime',
  exclude_files: [
    '_core/_kernels.pyx', '_core/core.pxd', '_core/gee.pxi', '_core/local.pxi', '_core/views.pxi',
  ],
  exclude_directories: [
    '__pycache__', '_core/__pycache__', '_gee/__pycache__', '_inference/__pycache__',
    '_input/__pycache__', '_local/__pycache__', '_result/__pycache__', '_spline/__pycache__',
    '_step/__pycache__',
  ],
)
