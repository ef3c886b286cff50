modules = [
  'cpu', 'fork_gate', 'blas_limit', 'team', 'dense', 'products', 'sparse_products', 'factorizations', 'units', 'small_matrices',
  'small_products', 'small_factorizations', 'small_units',
]

py.install_sources('__init__.py', 'cpu.pyi', subdir: 'kronfast/_kernels/base')
foreach name : modules
  source = custom_target(input: f'@name@.pyx', output: f'@name@.c', depfile: f'@name@.c.dep', command: cythonize)
  sources += {f'base.@name@': source}
  py.extension_module(name, source, c_args: f'base.@name@' in hot_modules ? hot_args : [], kwargs: extension,
                      subdir: 'kronfast/_kernels/base')
endforeach
