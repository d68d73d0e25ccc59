screening_libraries = []
foreach isa, flags : instruction_sets
  screening_libraries += static_library(
    'vcfast_screening_' + isa,
    files(
      'ascent.c', 'deletion.c', 'kernels.c', 'lanes.c', 'markers.c', 'meats.c', 'mixed.c',
      'projection.c', 'table.c',
    ),
    c_args: simd_args + flags + ['-DVCF_ISA=' + isa],
    include_directories: public_headers,
    implicit_include_directories: false,
    gnu_symbol_visibility: 'hidden',
    pic: true,
  )
endforeach

screening_library = static_library(
  'vcfast_screening',
  files('../arena.c', 'dispatch.c'),
  c_args: core_args,
  include_directories: public_headers,
  link_whole: screening_libraries,
  gnu_symbol_visibility: 'hidden',
  pic: true,
)

screening_dependency = declare_dependency(
  link_with: screening_library,
  include_directories: [include_directories('.'), public_headers],
  dependencies: system_libraries,
)
