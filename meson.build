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
subdir('csrc/src/screening')

# The bindings have no hot loop, and build much faster with less optimisation.
python.extension_module(
  '_kernels',
  ['vcfast/_core/_kernels.pyx', 'vcfast/_core/table.c', interface_sources],
  dependencies: core_dependency,
  override_options: ['optimization=1'],
  install: true,
  subdir: 'vcfast/_core',
)

python.extension_module(
  '_handles',
  'vcfast/_core/_handles.pyx',
  include_directories: public_headers,
  override_options: ['optimization=1'],
  install: true,
  subdir: 'vcfast/_core',
)

python.extension_module(
  '_screening',
  'vcfast/_core/_screening.pyx',
  dependencies: screening_dependency,
  override_options: ['optimization=1'],
  install: true,
  subdir: 'vcfast/_core',
)

python.install_sources('csrc/include/vcfast.h', 'csrc/include/vcfast_python.h', subdir: 'vcfast/include')

caches = ['__pycache__']
foreach package : [
  '_api', '_cli', '_core', '_data', '_data/stream', '_estimators', '_estimators/gee',
  '_estimators/local', '_estimators/mixed', '_estimators/spline', '_estimators/state',
  '_estimators/step', '_families', '_files', '_formula', '_inference', '_many', '_means',
  '_result', '_saved', '_scan', '_support', '_tables', '_variance',
]
  caches += package / '__pycache__'
endforeach

install_subdir(
  'vcfast',
  install_dir: python.get_install_dir(),
  install_tag: 'python-runtime',
  exclude_files: [
    '_core/_handles.pyx', '_core/_kernels.pyx', '_core/core.pxd', '_core/gee.pxd',
    '_core/gee.pxi', '_core/local.pxi', '_core/means.pxi', '_core/smoother.pxd', '_core/table.c',
    '_core/search.pxi', '_core/shares.pxi', '_core/views.pxi', '_core/mixed.pxi',
    '_core/_screening.pyx', '_core/screening.pxd', '_core/markers.pxi',
    '_core/ascents.pxi', '_core/random_curves.pxi', '_core/stacked_tests.pxi',
  ],
  exclude_directories: caches,
)
