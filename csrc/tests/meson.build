test('core', executable('test_core', 'test_core.c', dependencies: core_dependency), timeout: 300)

foreach name : ['interface', 'threads']
  program = executable('test_' + name, f'test_@name@.c', dependencies: [vcfast_dep, system_libraries])
  test(name, program, timeout: 300)
endforeach

# It takes the place of the allocator, so it links to the objects themselves.
wrappers = ['-Wl,--wrap=calloc', '-Wl,--wrap=malloc']
if meson.get_compiler('c').has_multi_link_arguments(wrappers)
  program = executable(
    'test_allocation',
    'test_allocation.c',
    objects: vcfast_library.extract_all_objects(recursive: false),
    dependencies: core_dependency,
    link_args: wrappers,
  )
  test('allocation', program, timeout: 300)
endif
