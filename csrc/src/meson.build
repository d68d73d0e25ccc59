cc = meson.get_compiler('c')
if cc.get_argument_syntax() == 'msvc' and cc.get_id() != 'clang-cl'
  error('vcfast needs GCC or Clang, whose vector extensions its kernels use.')
endif

system_libraries = [dependency('threads'), cc.find_library('m', required: false)]
public_headers = include_directories('../include')
core_args = []

# Neither errno nor floating-point traps are read, and saying so changes no value.
simd_args = cc.get_supported_arguments(
  '-ffp-contract=fast', '-fno-math-errno', '-fno-trapping-math', '-Wno-psabi',
)
if host_machine.system() == 'windows'  # GCC does not align the stack for wide vectors there
  simd_args += cc.get_supported_arguments('-Wa,-muse-unaligned-vector-move')
endif
instruction_sets = {'baseline': []}
if host_machine.cpu_family() == 'x86_64'
  foreach isa, flags : {
    'avx2': ['-mavx2', '-mfma'],
    'avx512': ['-mavx512f', '-mavx512dq', '-mavx512vl', '-mfma'],
  }
    if cc.has_multi_arguments(flags)
      instruction_sets += {isa: flags}
      core_args += '-DVCF_HAVE_' + isa.to_upper()
    endif
  endforeach
endif

simd_libraries = []
foreach isa, flags : instruction_sets
  simd_libraries += static_library(
    'vcfast_' + isa,
    files(
      'simd/cells.c', 'simd/column_sums.c',
      'simd/factor.c', 'simd/fingerprint.c', 'simd/folds.c', 'simd/local.c',
      'simd/change_sums.c',
      'simd/local_changes.c', 'simd/local_resample.c', 'simd/local_system.c', 'simd/means.c',
      'simd/mixed.c', 'simd/moments.c', 'simd/products.c', 'simd/responses.c', 'simd/runs.c',
      'simd/solve.c', 'simd/subjects.c', 'simd/summarize.c', 'simd/suprema.c', 'simd/table.c',
      'simd/cholesky.c', 'simd/multiply.c', 'simd/row_substitution.c', 'simd/shares.c',
    ),
    c_args: simd_args + flags + ['-DVCF_ISA=' + isa],
    include_directories: public_headers,
    implicit_include_directories: false,
    gnu_symbol_visibility: 'hidden',
    pic: true,
  )
endforeach

core_library = static_library(
  'vcfast_core',
  files(
    'arena.c', 'assemble.c', 'deboor.c', 'design.c', 'dispatch.c', 'envelope.c', 'family.c',
    'fingerprint.c', 'group.c', 'local.c', 'locator.c', 'means.c', 'mixed.c', 'moments.c',
    'mixed_steps.c', 'local_changes.c', 'ordering.c',
    'pairs.c', 'parallel.c', 'plan.c', 'products.c', 'records.c', 'responses.c', 'subjects.c',
    'summarize.c', 'suprema.c', 'surface.c', 'systems.c', 'tree.c', 'whitening.c',
    'mixed_search.c',
    'bends.c', 'descent.c', 'expansion.c', 'leave_out.c', 'marginal.c', 'matrices.c',
    'row_scan.c', 'row_substitution.c', 'score_test.c', 'share_pass.c', 'validation.c',
    'window_plan.c',
  ),
  c_args: core_args,
  include_directories: public_headers,
  link_whole: simd_libraries,
  dependencies: system_libraries,
  gnu_symbol_visibility: 'hidden',
  pic: true,
)

core_dependency = declare_dependency(
  link_with: core_library,
  include_directories: [include_directories('.'), public_headers],
  dependencies: system_libraries,
)

interface_sources = files(
  'api/arguments.c', 'api/fit.c', 'api/local.c', 'api/model.c', 'api/sums.c',
  'api/candidate.c', 'api/choice.c', 'api/folds.c', 'api/knots.c',
)
