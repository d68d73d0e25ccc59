# Finds an installed vcfast through pkg-config, or else builds a copy of csrc at subprojects/vcfast.
project('curves', 'c', default_options: ['c_std=c11'])

executable('curves', 'curves.c', dependencies: dependency('vcfast', allow_fallback: true))
